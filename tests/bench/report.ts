export const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];

export function row(name, time, peer, unit, limit) {
  const ratio = time / peer;
  const verdict = limit ? `  ${ratio <= limit ? "within" : "OVER"} ${limit}×` : "";
  const show = (value) => `${Number(value.toPrecision(3))} ${unit}`.padStart(10);
  console.log(`${name.padEnd(52)}${show(time)}  peer${show(peer)}  ${ratio.toPrecision(3)}×${verdict}`);
}
