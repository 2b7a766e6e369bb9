import { createReadStream } from 'node:fs';

const LIBRARY = /lib(crypto|ssl|curl)\.so/;

/** Whether the module names OpenSSL, or curl, which brings it, among its libraries. */
export async function linksOpenSsl(modulePath: string): Promise<boolean> {
  let text = '';
  try {
    for await (const chunk of createReadStream(modulePath, 'latin1')) {
      if (LIBRARY.test((text = text.slice(-16) + (chunk as string)))) return true;
    }
  } catch {
    // The host says what is wrong with the path, or finds the module on the library path.
  }
  return false;
}
