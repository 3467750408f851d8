'use server';

export async function double(number) {
  return 2 * number;
}
