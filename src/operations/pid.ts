import { systemCodeOf } from '../core/errors.js';

/** Whether a process on this machine has that id, whoever owns it. */
export function isRunning(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return systemCodeOf(error) === 'EPERM';
  }
}
