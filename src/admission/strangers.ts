import type { Readable } from 'node:stream';
import type { KeyturnError } from '../core/errors.js';

// Every connection and every request counts as a stranger's until it has shown a credential. The listeners say how much
// memory each can take at worst. When the budget is spent, connections are closed: an honest one holds little and not
// for long, so it is the last to go.

export const BUDGET_BYTES = 96 * 1024 * 1024;
/** What one connection's requests may hold once the budget is spent, and while a flood is being closed. */
export const ALLOWANCE_BYTES = { spent: 1024 * 1024, flooded: 128 * 1024 };
const GARBAGE_MS = 5000;

/** What one request holds while its caller is unknown. */
export class Hold {
  isReleased = false;
  /** The call that the request is, if it is one. */
  call: { end(reason: KeyturnError): void; close(): void } | undefined;
  private bytes = 0;

  constructor(
    private readonly peer: Peer,
    /** Ends this request alone. */
    readonly reset: () => void,
  ) {}

  add(bytes: number): void {
    if (this.isReleased) return;
    this.bytes += bytes;
    this.peer.holds.add(this);
    this.peer.change(0, bytes);
  }

  release(): void {
    this.isReleased = true;
    if (!this.peer.holds.delete(this)) return;
    this.peer.since = performance.now();
    this.peer.change(0, -this.bytes);
  }

  /** The request is over. */
  close(): void {
    this.release();
    this.call?.close();
    // A closed stream outlives the young generation, and would take the whole call along.
    this.call = undefined;
  }

  /** The request has shown a credential. */
  trust(): void {
    this.release();
    this.peer.trust();
  }
}

/** One connection. */
export class Peer {
  /** What it takes of the budget. */
  bytes = 0;
  requestBytes = 0;
  /** When it last finished a request. */
  since = performance.now();
  /** Set where closing the connection does not stop what has been read from being parsed. */
  pausable: Readable | undefined;
  readonly holds = new Set<Hold>();
  private ownBytes = 0;
  private mostRequestBytes = 0;
  private state: 'unknown' | 'trusted' | 'closed' = 'unknown';

  constructor(
    private readonly strangers: Strangers,
    public destroy: () => void,
  ) {}

  /** By how much the connection itself, and its requests, have grown. */
  change(own: number, requests = 0): void {
    this.ownBytes += own;
    this.requestBytes += requests;
    this.mostRequestBytes = Math.max(this.mostRequestBytes, this.requestBytes);
    if (this.state === 'closed' && requests > 0) this.strangers.pauseForTurn();
    const before = this.bytes;
    if (this.state === 'unknown') this.bytes = this.ownBytes + this.requestBytes;
    // A client's connection has room for a health watch.
    else this.bytes = this.state === 'trusted' ? Math.max(0, this.requestBytes - ALLOWANCE_BYTES.flooded) : 0;
    this.strangers.count(this, this.bytes - before);
  }

  trust(): void {
    if (this.state !== 'unknown') return;
    this.state = 'trusted';
    this.change(0);
  }

  close(): void {
    if (this.state === 'unknown' && this.mostRequestBytes > ALLOWANCE_BYTES.flooded)
      this.strangers.countGarbage(this.mostRequestBytes);
    this.state = 'closed';
    this.change(0);
  }

  /** A proxy carries clients' calls beside those of strangers, so a trusted connection loses only the latter. */
  shed(): void {
    if (this.state === 'trusted') {
      for (const hold of this.holds) {
        hold.release();
        hold.reset();
      }
    } else {
      this.close();
      this.destroy();
    }
  }
}

/** The memory that all strangers together hold, on all listeners. */
export class Strangers {
  private readonly peers = new Set<Peer>();
  private held = 0;
  /** Of connections that closed in the last seconds, and in this turn of the event loop. */
  private readonly garbage = { recent: 0, ofTurn: 0 };
  private paused: Readable[] | undefined;

  constructor(private readonly onShed: () => void) {}

  count(peer: Peer, growth: number): void {
    if (peer.bytes > 0) this.peers.add(peer);
    else this.peers.delete(peer);
    this.held += growth;
    if (growth <= 0 || this.held + this.garbage.recent <= BUDGET_BYTES) return;
    const allowance = ALLOWANCE_BYTES[this.garbage.ofTurn > BUDGET_BYTES / 4 ? 'flooded' : 'spent'];
    if (peer.requestBytes > allowance) this.shed(peer);
    if (this.held <= BUDGET_BYTES) return;
    const now = performance.now();
    const cost = ({ bytes, since }: Peer): number => bytes * (now - since);
    // More than is needed, so that not every request has to sort them.
    for (const costliest of [...this.peers].sort((a, b) => cost(b) - cost(a)))
      if (this.held > 0.875 * BUDGET_BYTES) this.shed(costliest);
  }

  /** Memory is not free as soon as its connection closes, and a flood would take it again at once. */
  countGarbage(bytes: number): void {
    const { garbage } = this;
    if (garbage.recent === 0) setTimeout(() => (garbage.recent = 0), GARBAGE_MS).unref();
    if (garbage.ofTurn === 0) setImmediate(() => (garbage.ofTurn = 0));
    garbage.recent += bytes;
    garbage.ofTurn += bytes;
  }

  /** Requests still come from a connection that was closed. No more are read until the event loop has let those go. */
  pauseForTurn(): void {
    if (this.paused) return;
    this.paused = [...this.peers].flatMap(({ pausable }) =>
      pausable?.readableFlowing ? pausable.pause() : [],
    );
    setImmediate(() => {
      for (const socket of this.paused ?? []) socket.resume();
      this.paused = undefined;
    });
  }

  private shed(peer: Peer): void {
    peer.shed();
    this.onShed();
  }
}
