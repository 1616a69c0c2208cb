// Stands for a job that you run beside the server. It writes to the volume, and says who it is.
import { writeFileSync } from "node:fs";

writeFileSync("/srv/data/migrated", "");
console.log(`migrated as ${process.getuid?.()}:${process.getgid?.()}`);
