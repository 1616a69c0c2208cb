// Sends a fixed number of requests to a loopback server, half on new connections, and counts the answers.
const [url, total] = process.argv.slice(2);
const answers = {};
let sent = 0;

async function client(_, index) {
  while (sent++ < Number(total)) {
    const answer = await fetch(url, { keepalive: index % 2 === 0 }).then(
      (response) => response.text(),
      ({ code }) => code,
    );
    answers[answer] = (answers[answer] ?? 0) + 1;
  }
}

await Promise.all(Array.from({ length: 16 }, client));
console.log(JSON.stringify(answers));
