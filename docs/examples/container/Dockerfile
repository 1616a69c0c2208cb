FROM oven/bun:1
ENV HOME=/home/app PORT=80
RUN mkdir -p /home/app /srv/data
WORKDIR /app
COPY . .
RUN HOME=/root bun install --production
ENTRYPOINT ["bun", "--no-env-file", "--config=/dev/null", "/app/drop.ts"]
CMD ["bun", "server.ts"]
