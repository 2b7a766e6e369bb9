// The transports are the ways in. This folder opens the ports; `http` has the connections; `connect`, `grpc`, `rest`
// and `kubernetes` turn bytes into a request and an answer into bytes. They hand every call to the gate, and decide
// nothing about it themselves. Only the pages, such as the JWKS, read the service directly.

import { once } from 'node:events';
import { lstatSync, unlinkSync } from 'node:fs';
import net, { type AddressInfo, type Socket } from 'node:net';
import tls, { type SecureContextOptions } from 'node:tls';
import { Peer, type Strangers } from '../../admission/strangers.js';
import { ConfigError, messageOf, systemCodeOf } from '../../core/errors.js';
import type { Log } from '../../core/log.js';
import { formatAddress, type Address } from './address.js';

/** In milliseconds. */
export interface Timeouts {
  /** For a handshake, or a request's headers and body, to arrive. */
  request: number;
  /** For a connection on which nothing moves. */
  idle: number;
  /** For any connection, after which its peer is asked to open another. 0 for never. */
  connectionAge: number;
}

/**
 * From when, by `performance.now()`, a connection opened now is told to close with its next answer. That is a little
 * before its age, and by chance, so that connections which were opened together do not all return together.
 */
export function renewalTime({ connectionAge }: Timeouts): number {
  return connectionAge ? performance.now() + connectionAge * (0.8 + Math.random() / 10) : Infinity;
}

/** What speaks on a listener's connections. */
export interface Protocol {
  readonly alpn: string[];
  accept(socket: Socket, peer: Peer): void;
  /** Tells each peer, with its next answer, to start no more calls. With `closeIdle`, does not wait for that. */
  drain(closeIdle: boolean): void;
}

export interface ListenerOptions {
  /** The flag that gave the address. */
  flag: string;
  address: Address;
  tls: SecureContextOptions | undefined;
  /** Whether a peer must show a certificate, if `tls` names a CA. */
  mutual: boolean;
  /** Of a Unix socket. */
  mode: number;
  timeouts: Timeouts;
}

/** On one HTTP/2 connection. */
export const MAX_STREAMS = 1024;
const MAX_CONNECTIONS = 10_000;
/** A socket with an HTTP/1.1 parser and the largest headers, and what TLS can add to it. */
const SOCKET_BYTES = 24 * 1024;
const TLS_BYTES = 128 * 1024;
/** A flood of connections must not become a flood of log lines. */
const FULL_NOTICE_MS = 10_000;

const BIND_FAULTS: Record<string, string> = {
  EACCES: 'permission is denied, or its directory does not exist',
  EADDRNOTAVAIL: 'this machine has no such address',
  ENOTFOUND: 'the host name is not known',
  ENOENT: 'its directory does not exist',
};

/** Removes a socket that a killed process has left, and nothing else. */
async function removeDeadSocket(path: string): Promise<void> {
  if (!lstatSync(path, { throwIfNoEntry: false })?.isSocket()) return;
  const probe = net.connect(path);
  try {
    await once(probe, 'connect');
  } catch (error) {
    if (systemCodeOf(error) === 'ECONNREFUSED') unlinkSync(path);
  }
  probe.destroy();
}

/** Node does not say which connection a TLS socket is on, but both have the same ends. */
function endsOf({ remoteAddress, remotePort, localAddress }: Socket): string {
  return [remoteAddress, remotePort, localAddress].join(' ');
}

/** A port or a Unix socket, with TLS if it is on. Every protocol gets its connections from one of these. */
export class Listener {
  private readonly server: net.Server;
  /** By their sockets, or with TLS by `endsOf`. */
  private readonly peers = new Map<string | Socket, Peer>();
  private closed: Promise<unknown> | undefined;
  private quietUntil = 0;

  constructor(
    readonly options: ListenerOptions,
    private readonly protocol: Protocol,
    private readonly log: Log,
    strangers: Strangers,
  ) {
    const keyOf = (socket: Socket): string | Socket => (options.tls ? endsOf(socket) : socket);
    const accept = (socket: Socket): void => {
      const destroy = (): void => void socket.destroy();
      const peer = this.peers.get(keyOf(socket));
      // A polite close waits for the peer's, which may never come.
      socket.once('finish', () => {
        const timer = setTimeout(destroy, options.timeouts.request).unref();
        socket.once('close', () => clearTimeout(timer));
      });
      socket.on('error', destroy);
      if (socket instanceof tls.TLSSocket && socket.authorized) peer?.trust();
      if (!peer || socket.destroyed) destroy();
      else protocol.accept(socket, Object.assign(peer, { destroy }));
    };
    const requestCert = options.mutual && options.tls?.ca !== undefined;
    const secure = {
      ...options.tls,
      ALPNProtocols: protocol.alpn,
      handshakeTimeout: options.timeouts.request,
    };
    this.server = options.tls
      ? tls.createServer({ ...secure, requestCert, rejectUnauthorized: true, noDelay: true }, accept)
      : net.createServer({ noDelay: true }, accept);
    this.server.maxConnections = MAX_CONNECTIONS;
    this.server.on('drop', () => this.noteFull());
    this.server.on('tlsClientError', (_error, socket: Socket) => socket.destroy());
    this.server.prependListener('connection', (socket) => {
      const [key, peer] = [keyOf(socket), new Peer(strangers, () => socket.destroy())];
      this.peers.set(key, peer);
      socket.once('close', () => {
        if (this.peers.get(key) === peer) this.peers.delete(key);
        peer.close();
      });
      peer.change(SOCKET_BYTES + (options.tls ? TLS_BYTES : 0));
    });
  }

  /** With the port that was really given. */
  get address(): string {
    const { address } = this.options;
    if (address.path !== undefined) return formatAddress(address);
    return formatAddress({ host: address.host, port: (this.server.address() as AddressInfo).port });
  }

  async listen(): Promise<void> {
    const { address, flag, mode } = this.options;
    try {
      if (address.path === undefined) this.server.listen({ ...address, backlog: 4096 });
      else {
        await removeDeadSocket(address.path);
        // A chmod afterwards would leave a moment in which anyone could connect.
        const umask = process.umask(0o777 & ~mode);
        this.server.listen({ path: address.path });
        process.umask(umask);
      }
      await once(this.server, 'listening');
    } catch (error) {
      const code = systemCodeOf(error) ?? '';
      const failure = `cannot listen on ${formatAddress(address)}`;
      // This may pass by itself, so it is no fault of the set-up.
      if (code === 'EADDRINUSE') {
        throw new Error(`${failure}: it is already in use; stop what holds it, or change ${flag}`, {
          cause: error,
        });
      }
      throw new ConfigError(`${failure}: ${BIND_FAULTS[code] ?? messageOf(error)}; change ${flag}`);
    }
    this.server.on('error', (error) => this.log.error('listener.failed', { flag, message: error.message }));
  }

  /** New connections get these; open ones keep what they have. */
  renew(options: SecureContextOptions): void {
    if (this.server instanceof tls.Server) this.server.setSecureContext(options);
  }

  /** Takes no more connections. Resolves when the last one has closed. */
  drain(closeIdle: boolean): Promise<unknown> {
    this.closed ??= new Promise((resolve) => this.server.close(resolve));
    this.protocol.drain(closeIdle);
    return this.closed;
  }

  destroy(): void {
    if (!this.closed) this.server.close();
    for (const peer of this.peers.values()) peer.destroy();
  }

  private noteFull(): void {
    if (performance.now() < this.quietUntil) return;
    this.quietUntil = performance.now() + FULL_NOTICE_MS;
    const message = `it has its limit of ${this.server.maxConnections} connections, and closes new ones`;
    this.log.error('listener.failed', { flag: this.options.flag, message });
  }
}
