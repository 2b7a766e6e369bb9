// The fault module's ML-DSA. Its input is the parameter set's number, the seed, and for `sign` the message.
import { readFileSync } from 'node:fs';
import process from 'node:process';
import { ml_dsa44, ml_dsa65, ml_dsa87 } from '@noble/post-quantum/ml-dsa.js';

const input = readFileSync(0);
const scheme = [ml_dsa44, ml_dsa65, ml_dsa87][input[0] - 1];
const { publicKey, secretKey } = scheme.keygen(input.subarray(1, 33));
process.stdout.write(process.argv[2] === 'sign' ? scheme.sign(input.subarray(33), secretKey) : publicKey);
