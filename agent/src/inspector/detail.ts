/** A capture made ready to show. This work is done only when someone looks. */
import { brotliDecompressSync, constants, unzipSync } from 'node:zlib';
import { type HeaderList, headerPairs, headerValue } from '../../../protocol/headers.ts';
import type { BodyDetail, CaptureDetail } from '../../../protocol/inspector/entities.ts';
import type { Capture, KeptBody } from './capture.ts';

/** A small body may inflate to any size. */
const maxOutputLength = 8 * 1024 * 1024;

/** The flush modes let a body that was only partly kept give what it has. */
function decode(bytes: Buffer, encoding: string | undefined): Buffer | undefined {
  try {
    if (encoding === 'br') {
      return brotliDecompressSync(bytes, { maxOutputLength, finishFlush: constants.BROTLI_OPERATION_FLUSH });
    }
    if (encoding === 'gzip' || encoding === 'deflate') {
      return unzipSync(bytes, { maxOutputLength, finishFlush: constants.Z_SYNC_FLUSH });
    }
  } catch {
    // It is shown as it passed.
  }
  return undefined;
}

function sideOf(headers: HeaderList, kept: KeptBody) {
  const encoding = headerValue(headers, 'content-encoding')?.toLowerCase();
  const decoded = decode(kept.bytes, encoding);
  const body: BodyDetail = {
    base64: (decoded ?? kept.bytes).toString('base64'),
    size: kept.size,
    isPartial: !kept.isWhole,
    decodedFrom: decoded && encoding,
  };
  return { headers: headerPairs(headers), body };
}

export function detailOf(capture: Capture): CaptureDetail {
  const { summary, url, statusText, waitedMs, droppedMessages } = capture;
  return {
    ...summary,
    url,
    statusText,
    waitedMs,
    request: sideOf(capture.head.headers, capture.request),
    response: sideOf(capture.responseHeaders, capture.response),
    messages: capture.messages.map(({ bytes, ...message }) => ({ ...message, base64: bytes.toString('base64') })),
    droppedMessages,
  };
}

/** Every word must be somewhere: in the request line or headers in any case, or in a body as typed. */
export function matchesSearch(capture: Capture, search: string): boolean {
  const words = search.split(/\s+/).filter(Boolean);
  if (words.length === 0) return true;
  const { id, status, head, responseHeaders, request, response, messages } = capture;
  const text = [id, status, head.method, head.target, ...head.headers, ...responseHeaders].join('\n').toLowerCase();
  return words.every(
    (word) =>
      text.includes(word.toLowerCase()) || [request, response, ...messages].some(({ bytes }) => bytes.includes(word)),
  );
}
