// Measures cases in turns, and prints a time beside its peer's.
export const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];

/** Each case gives one figure a turn. Returns their medians. */
export async function inTurns(turns, cases) {
  const times = cases.map(() => []);
  for (let turn = 0; turn < turns; turn++)
    for (const [at, time] of cases.entries()) times[at].push(await time());
  return times.map(median);
}

export function row(name, time, peer, unit) {
  const show = (value) => `${Number(value.toPrecision(3))} ${unit}`.padStart(12);
  console.log(`${name.padEnd(52)}${show(time)}  peer${show(peer)}  ${(time / peer).toPrecision(3)}×`);
}
