FROM oven/bun:1
ENV PORT=80
# A new volume starts with this owner, which counts under --user, where nothing can be given away.
RUN mkdir -p /srv/data && chown bun:bun /srv/data
WORKDIR /app
COPY package.json bun.lock* ./
COPY vendor vendor
# The link puts the command on PATH, for the health check and for docker exec.
RUN bun install --production && ln -s /app/node_modules/.bin/bun-privileges /usr/local/bin/
COPY . .
# The last word is the user: the image's account "bun", with the IDs in PUID and PGID.
ENTRYPOINT ["/app/node_modules/.bin/bun-privileges", "--puid", "--chown", "/srv/data", "--chown", "/home/bun", \
  "--inherit-groups", "--cap-add", "NET_BIND_SERVICE", "--no-new-privs", "bun"]
CMD ["bun", "server.ts"]
# A health check skips the entrypoint, so it names the user again. It passes if the server's answer to / is a success.
HEALTHCHECK --interval=10s --start-period=30s \
  CMD ["bun-privileges", "--puid", "--inherit-groups", "--no-new-privs", "bun", "env", "NO_PROXY=127.0.0.1", "no_proxy=127.0.0.1", \
  "bun", "-e", "process.exit((await fetch('http://127.0.0.1:' + process.env.PORT)).ok ? 0 : 1)"]
# If a start with the account's own IDs would be refused, the build fails here, whatever PUID you try the image with.
# It has to give away the same paths as the ENTRYPOINT, so change the two together.
RUN /app/node_modules/.bin/bun-privileges --chown /srv/data --chown /home/bun bun true
