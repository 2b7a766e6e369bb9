import { Refusal, type Supervisor } from './supervisor.js';

/** A restart holds up signing, so after one that did not help there is none for this long. */
const PAUSE_MS = 15 * 60_000;

/** Does work again in a new host process, where the host says that this may cure a refusal. */
export class Restarter {
  private pausedUntil = 0;

  constructor(private readonly supervisor: Supervisor) {}

  async attempt<T>(work: () => Promise<T>): Promise<T> {
    try {
      return await work();
    } catch (error) {
      if (!(error instanceof Refusal) || !error.data.restartMayCure || performance.now() < this.pausedUntil)
        throw error;
      this.pausedUntil = performance.now() + PAUSE_MS;
      await this.supervisor.restart(`${error.message}; restarting the module to free the keys that it holds`);
      const result = await work();
      this.pausedUntil = 0;
      return result;
    }
  }
}
