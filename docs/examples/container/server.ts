// Stands for your server. It answers with who it is, on the port that PORT names, and ends at SIGTERM.
process.on("SIGTERM", () => process.exit(0));

export default { fetch: () => new Response(`hello from ${process.getuid?.()}:${process.getgid?.()}`) };
