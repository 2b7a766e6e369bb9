import { X509Certificate, hash } from 'node:crypto';
import { readFile } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import type { SecureContextOptions } from 'node:tls';
import { messageOf } from '../../core/errors.js';
import type { Log } from '../../core/log.js';
import { loadTls, type TlsFiles } from './tls.js';

const LOOK_MS = 1000;

/** Keeps the listeners' TLS files current. If new ones are unfit, the old ones stay in use. */
export class TlsRenewal {
  current: SecureContextOptions;
  /** What the last reading gave, be it files or a refusal, so that neither is logged twice. */
  private outcome: string;

  constructor(
    private readonly files: TlsFiles,
    private readonly log: Log,
    private readonly onRenewal: (options: SecureContextOptions) => void,
  ) {
    this.current = loadTls(files);
    this.outcome = JSON.stringify(this.current);
  }

  /** Of the first certificate, in milliseconds. */
  get validity(): { from: number; until: number } {
    const { validFrom, validTo } = new X509Certificate(this.current.cert as string);
    return { from: Date.parse(validFrom), until: Date.parse(validTo) };
  }

  /** Reads the files, since no file system event tells reliably of a link that is swapped somewhere on their path. */
  async watch(signal: AbortSignal): Promise<void> {
    let [seen, tried] = ['', ''];
    while (!signal.aborted) {
      const found = await this.fingerprint();
      // A chain or a list of CAs is fit after each of its blocks, so the files must have come to rest.
      if (found === seen && found !== tried) {
        tried = found;
        this.reload(false);
      }
      seen = found;
      await sleep(LOOK_MS, undefined, { ref: false });
    }
  }

  /** A reading that was `asked` for is logged even if it brings nothing new. */
  reload(asked: boolean): void {
    const isNews = (outcome: string): boolean => this.outcome !== (this.outcome = outcome) || asked;
    try {
      const options = loadTls(this.files);
      if (!isNews(JSON.stringify(options))) return;
      this.onRenewal(options);
      this.current = options;
      this.log.info('tls.reloaded');
    } catch (error) {
      const message = messageOf(error);
      if (isNews(message)) this.log.error('tls.reload_failed', { message });
    }
  }

  private async fingerprint(): Promise<string> {
    const { cert, key, clientCa } = this.files;
    const paths = clientCa === undefined ? [cert, key] : [cert, key, clientCa];
    const digests = paths.map((path) => readFile(path).then((bytes) => hash('sha256', bytes), messageOf));
    return (await Promise.all(digests)).join();
  }
}
