export const connect=1, release=1
