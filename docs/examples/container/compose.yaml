services:
  app:
    build: .
    init: true
    environment:
      PUID: "1234"
      PGID: "99"
    ports: ["8080:80"]
    # A named volume lies outside the build folder. A folder such as ./data would be copied into the
    # image at the next build, unless .dockerignore lists it.
    volumes: ["data:/srv/data"]
    cap_drop: [ALL]
    cap_add: [CHOWN, DAC_OVERRIDE, FOWNER, SETUID, SETGID, NET_BIND_SERVICE, KILL]

volumes:
  data:
