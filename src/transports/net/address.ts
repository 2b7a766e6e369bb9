import { BlockList, isIP } from 'node:net';
import { ConfigError } from '../../core/errors.js';
import { quote } from '../../core/text.js';

export type Address = { host: string; port: number; path?: undefined } | { path: string };

/** The size of sockaddr_un on macOS and the BSDs, less its NUL; a longer path is cut short without a word. */
const LONGEST_PATH = 103;

const LOOPBACK = new BlockList();
LOOPBACK.addSubnet('127.0.0.0', 8);
LOOPBACK.addAddress('::1', 'ipv6');

export function socketAddress(flag: string, path: string): Address {
  if (path === '' || Buffer.byteLength(path) > LONGEST_PATH) {
    throw new ConfigError(`${flag} needs a socket path of 1 to ${LONGEST_PATH} bytes`);
  }
  if (path.startsWith('@'))
    throw new ConfigError(`${flag} needs a file's path: an abstract socket has no mode to guard it`);
  return { path };
}

/** The path in `unix:PATH` or `unix:///PATH`. */
export function socketPathOf(text: string): string {
  return text.replace(/^unix:(\/\/(?=\/))?/, '');
}

/** Reads `HOST:PORT`, `[IPV6]:PORT`, `:PORT` (every interface) or `unix:PATH`. `off` gives undefined. */
export function parseAddress(flag: string, text: string): Address | undefined {
  if (text === 'off') return undefined;
  if (text.startsWith('unix:')) return socketAddress(flag, socketPathOf(text));
  const [, bracketed, plain, port] = /^(?:\[([\da-fA-F:.]+)\]|([\w.-]*)):(\d{1,5})$/.exec(text) ?? [];
  if (port === undefined || Number(port) > 65_535) {
    throw new ConfigError(
      `${flag} ${quote(text)} is not an address; write 127.0.0.1:8480, [::1]:8480 or unix:PATH`,
    );
  }
  return { host: bracketed ?? (plain || '0.0.0.0'), port: Number(port) };
}

export function formatAddress(address: Address): string {
  if (address.path !== undefined) return `unix:${address.path}`;
  return `${address.host.includes(':') ? `[${address.host}]` : address.host}:${address.port}`;
}

/** Without the brackets of an IPv6 address. */
export function hostOf({ hostname }: URL): string {
  return hostname.replace(/^\[|\]$/g, '');
}

export function isLoopback(host: string): boolean {
  const family = isIP(host);
  return family === 0 ? host === 'localhost' : LOOPBACK.check(host, family === 6 ? 'ipv6' : 'ipv4');
}
