services:
  app:
    build: .
    init: true
    environment:
      PUID: "1234"
      PGID: "99"
    ports: ["8080:80"]
    volumes: [./data:/srv/data]
    cap_drop: [ALL]
    cap_add: [CHOWN, DAC_OVERRIDE, FOWNER, SETUID, SETGID, NET_BIND_SERVICE, KILL]
