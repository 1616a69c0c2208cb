// Stands for your server. It answers with who it is, and stops cleanly.
const server = Bun.serve({
  port: Number(process.env.PORT ?? 3000),
  fetch: () => new Response(`hello from ${process.getuid?.()}:${process.getgid?.()}`),
});

process.on("SIGTERM", () => server.stop().then(() => process.exit(0)));

export {};
