/** One block, as OpenSSL writes it. */
export function pemOf(label: string, base64: string, headers: string[] = []): string {
  const head = headers.length > 0 ? `${headers.join('\n')}\n\n` : '';
  return `-----BEGIN ${label}-----\n${head}${base64.replace(/.{1,64}/g, '$&\n')}-----END ${label}-----\n`;
}
