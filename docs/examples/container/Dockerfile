FROM oven/bun:1
ENV HOME=/home/app
RUN mkdir -p /home/app /srv/data
WORKDIR /app
COPY . .
RUN HOME=/root bun install --production
CMD ["bun", "main.ts"]
