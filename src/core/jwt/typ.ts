import { invalid } from '../errors.js';
import { quote } from '../text.js';

export const USUAL_TYP = 'JWT';

export function checkTyp(typ: string, field = 'typ'): void {
  if (!/^[\x21-\x7e][\x20-\x7e]{0,127}$/.test(typ)) {
    throw invalid(
      `${field} ${quote(typ)} must be a media type of up to 128 ASCII characters, such as at+jwt`,
    );
  }
}

/** One spelling for each media type: `application/` may be left out, and only a parameter's value has a case. */
export function mediaTypeOf(typ: string): string {
  const whole = typ.includes('/') ? typ : `application/${typ}`;
  return whole.replace(/(^|;)[^;=]*/g, (name) => name.toLowerCase());
}
