services:
  app:
    build: .
    init: true
    environment:
      PUID: "1234"
      PGID: "99"
    volumes: [./data:/srv/data]
    cap_drop: [ALL]
    cap_add: [CHOWN, DAC_OVERRIDE, FOWNER, SETUID, SETGID, KILL]
