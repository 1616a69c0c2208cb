// Prints a time beside its peer's.
export const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];

export function row(name, time, peer, unit) {
  const show = (value) => `${Number(value.toPrecision(3))} ${unit}`.padStart(12);
  console.log(`${name.padEnd(52)}${show(time)}  peer${show(peer)}  ${(time / peer).toPrecision(3)}×`);
}
