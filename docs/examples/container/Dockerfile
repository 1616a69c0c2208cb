FROM oven/bun:1
ENV PORT=80
RUN mkdir -p /srv/data
WORKDIR /app
COPY . .
RUN bun install --production
# The last word is the user: the image's account "bun", with the IDs in PUID and PGID.
ENTRYPOINT ["/app/node_modules/.bin/bun-privileges", "--puid", "--chown", "/srv/data", "--chown", "/home/bun", \
  "--inherit-groups", "--cap-add", "NET_BIND_SERVICE", "--no-new-privs", "bun"]
CMD ["bun", "server.ts"]
