import type { Command } from 'commander';

/** Only the command that runs is loaded. */
export const COMMANDS: Record<string, () => Promise<Command>> = {
  dev: async () => (await import('./dev.js')).devCommand(),
  init: async () => (await import('./init.js')).initCommand(),
  serve: async () => (await import('./serve.js')).serveCommand(),
  doctor: async () => (await import('./doctor.js')).doctorCommand(),
  import: async () => (await import('./import/command.js')).importCommand(),
  backup: async () => (await import('./backup.js')).backupCommand(),
  restore: async () => (await import('./restore.js')).restoreCommand(),
  recover: async () => (await import('./recover.js')).recoverCommand(),
  migrate: async () => (await import('./migrate.js')).migrateCommand(),
  upgrade: async () => (await import('./upgrade.js')).upgradeCommand(),
  keys: async () => (await import('./remote/keys.js')).keysCommand(),
  sets: async () => (await import('./remote/sets.js')).setsCommand(),
  clients: async () => (await import('./remote/clients.js')).clientsCommand(),
  audit: async () => (await import('./remote/reports.js')).auditCommand(),
  jwts: async () => (await import('./remote/jwts.js')).jwtsCommand(),
  sign: async () => (await import('./remote/sign.js')).signCommand(),
  'sign-jws': async () => (await import('./remote/jws.js')).signJwsCommand(),
  signer: async () => (await import('./remote/jws.js')).signerCommand(),
  verify: async () => (await import('./remote/verify.js')).verifyCommand(),
  jwks: async () => (await import('./remote/jwks.js')).jwksCommand(),
  status: async () => (await import('./remote/reports.js')).statusCommand(),
};
