// Credentials and JWTs get pasted into the wrong field. Names that only look a little like one must stay legible.

const SUSPECT = /(?:kt_|eyJ)[\w.-]*/g;
const START = /kt_|eyJ/g;
/** Longer than a thumbprint, which may start the same way by chance. */
const CREDENTIAL = /^kt_([\w-]{41,44})/;
const CREDENTIAL_LENGTH = 43;
const UUID = /[\da-f]{8}(-[\da-f]{4}){3}-/i;
const HEADER_START = /^eyJ[\w-]{13}/;

/** Two signs of three will do, since it may be glued to other text or lack its last letter. */
function isCredential(text: string, at: number): boolean {
  const body = CREDENTIAL.exec(text.slice(at, at + 50))?.[1];
  if (body === undefined || UUID.test(body)) return false;
  const startsWord = !/[a-z\d]/i.test(text[at - 1] ?? '');
  const mixesCase = /[a-z]/.test(body) && /[A-Z]/.test(body);
  return Number(startsWord) + Number(mixesCase) + Number(body.length === CREDENTIAL_LENGTH) >= 2;
}

/** A JWT's header decodes to JSON, and a word such as "surveyJune…" to noise. */
function isHeader(text: string, at: number): boolean {
  const start = HEADER_START.exec(text.slice(at, at + 16))?.[0];
  return (
    start !== undefined &&
    /^\{"[\t\n\r\x20-\x7e]+$/.test(atob(start.replaceAll('-', '+').replaceAll('_', '/')))
  );
}

/** Hides credentials and JWTs. */
export function redact(text: string): string {
  return text.replace(SUSPECT, (run, offset: number) => {
    const lastDot = run.lastIndexOf('.');
    for (const { index } of run.matchAll(START)) {
      if (isCredential(text, offset + index) || (index < lastDot && isHeader(text, offset + index)))
        return `${run.slice(0, index)}[hidden]`;
    }
    return run;
  });
}

/** At most so many characters of the text. It is redacted first: most of a secret would no longer look like one. */
export function excerpt(text: string, length: number): string {
  return text.length > length ? `${redact(text.slice(0, 4 * length)).slice(0, length)}…` : text;
}
