import { styleText } from 'node:util';
import { UNITS, formatDuration } from '../../core/duration.js';
import { isJsonObject } from '../../core/json.js';
import { DURATION_SETTINGS } from '../../core/keys/settings.js';
import { printable, snakeCase } from '../../core/text.js';

// For people. Every cell passes through `printable`, so no name can garble the terminal.

type Style = 'bold' | 'green' | 'yellow' | 'red';
export type Cell = string | undefined | { text: string; style: Style | undefined };

const WIDE = /[\p{Emoji_Presentation}\u1100-\u115f\u2e80-\ua4cf\uac00-\ud7a3\uf900-\ufaff\uff01-\uff60]/gu;
const SPANS = Object.entries(UNITS);

function widthOf(text: string): number {
  return text.replace(/\p{M}/gu, '').replace(WIDE, '..').length;
}

function paint(text: string, style: Style | undefined): string {
  // hasColors heeds NO_COLOR and TERM=dumb.
  return style && process.stdout.isTTY && process.stdout.hasColors() ? styleText(style, text) : text;
}

function columns(rows: Cell[][]): string {
  const cells = rows.map((row) =>
    row.map((cell) => {
      const { text, style } = typeof cell === 'object' ? cell : { text: cell || '-', style: undefined };
      return { text: printable(text), style };
    }),
  );
  const widths: number[] = [];
  for (const row of cells)
    row.forEach(({ text }, at) => (widths[at] = Math.max(widths[at] ?? 0, widthOf(text))));
  const lines = cells.map((row) =>
    row.map(({ text, style }, at) => paint(text, style) + ' '.repeat((widths[at] ?? 0) - widthOf(text))),
  );
  return lines.map((line) => line.join('  ').trimEnd()).join('\n');
}

export function table(headings: string[], rows: Cell[][]): string {
  return columns([headings.map((text) => ({ text, style: 'bold' })), ...rows]);
}

export function indented(json: object): string {
  return JSON.stringify(json, null, 2).split('\n').map(printable).join('\n');
}

export function showTime(time: string | number): string {
  return new Date(time).toISOString().replace(/\.\d+Z$/, 'Z');
}

/** From protobuf's `900s`. */
export function showDuration(duration: string): string {
  return formatDuration(parseFloat(duration));
}

/** Such as `in 2h 59m (2030-01-31T12:00:00Z)`. */
export function showWhen(time: string | number, now: number): string {
  const ahead = new Date(time).getTime() - now;
  let seconds = Math.ceil(Math.abs(ahead) / 1000);
  const largest = SPANS.findIndex(([, size]) => seconds >= size);
  const parts = SPANS.slice(largest, largest + 2).flatMap(([unit, size]) => {
    const count = Math.floor(seconds / size);
    seconds %= size;
    return count > 0 ? `${count}${unit}` : [];
  });
  const span = parts.join(' ') || '0s';
  return `${ahead > 0 ? `in ${span}` : `${span} ago`} (${showTime(time)})`;
}

function showValue(name: string, value: unknown): string {
  if (typeof value !== 'string') {
    return Array.isArray(value) && value.length === 0 ? '' : JSON.stringify(value);
  }
  if (/(_at|_until|^now)$/.test(name)) return showTime(value);
  return DURATION_SETTINGS.map(snakeCase).includes(name) ? showDuration(value) : value;
}

/** A line for each field, under the API's name for it. */
export function details(fields: object): string {
  const rowsOf = (prefix: string, group: object): Cell[][] =>
    Object.entries(group).flatMap(([name, value]) => {
      if (value === undefined) return [];
      if (prefix === '' && isJsonObject(value)) return rowsOf(`${name}.`, value);
      return [[{ text: prefix + name, style: 'bold' }, showValue(name, value)]];
    });
  return columns(rowsOf('', fields));
}
