export function quantile(values: number[], share: number) {
  if (values.length === 0) throw new Error('nothing was measured');
  return values.toSorted((a, b) => a - b)[Math.floor((values.length - 1) * share + 0.5)];
}

export const median = (values: number[]) => quantile(values, 0.5);

export function figure(value: number, digits = 0) {
  return value.toLocaleString('en-US', { minimumFractionDigits: digits, maximumFractionDigits: digits });
}

export function printTable(title: string, rows: string[][]) {
  const widths = rows[0].map((_, column) => Math.max(...rows.map((row) => row[column].length)));
  const line = (cells: string[]) =>
    `| ${cells.map((cell, column) => cell.padEnd(widths[column])).join(' | ')} |`;
  const rule = line(widths.map((width) => '-'.repeat(width)));
  console.log([`\n${title}\n`, line(rows[0]), rule, ...rows.slice(1).map(line)].join('\n'));
}

/** Takes the measurements in turns, so that a change in the machine's speed hits all alike. Returns the medians. */
export async function inTurns(rounds: number, measurements: Record<string, () => Promise<number>>) {
  const samples = Object.fromEntries(Object.keys(measurements).map((name) => [name, [] as number[]]));
  for (let round = 1; round <= rounds; round++) {
    for (const [name, measure] of Object.entries(measurements)) {
      samples[name].push(await measure());
      console.error(`  ${round}/${rounds} ${name}: ${figure(samples[name].at(-1)!, 2)}`);
    }
  }
  return Object.fromEntries(Object.entries(samples).map(([name, values]) => [name, median(values)]));
}
