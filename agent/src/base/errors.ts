/** A failure whose message names the cause and the fix. `code` is stable, for programs. */
export class PortspanError extends Error {
  override readonly name: string = 'PortspanError';
  readonly code: string;

  constructor(code: string, message: string, options?: ErrorOptions) {
    super(message, options);
    this.code = code;
  }
}

/** A wrong option or argument. The command line exits with 2. */
export class UsageError extends PortspanError {
  override readonly name = 'UsageError';

  constructor(message: string) {
    super('usage', message);
  }
}

/** The system's code for an error, such as ECONNREFUSED. */
export function errorCode(error: unknown): string | undefined {
  return error instanceof Error && 'code' in error && typeof error.code === 'string' ? error.code : undefined;
}

export function errorMessage(error: unknown): string {
  // Node reports a failure on every address of a host with an empty message.
  if (error instanceof AggregateError && !error.message) return errorMessage(error.errors[0]);
  return error instanceof Error ? error.message : String(error);
}

export const toError = (error: unknown): Error => (error instanceof Error ? error : new Error(String(error)));

export const isTlsError = (error: unknown): boolean =>
  /CERT|SELF_SIGNED|UNABLE_TO_VERIFY|^ERR_SSL|^EPROTO$/.test(errorCode(error) ?? '');
