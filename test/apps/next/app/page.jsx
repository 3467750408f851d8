'use client';
import { useEffect, useState } from 'react';
import { double } from './actions.js';

export default function Page() {
  const [number, setNumber] = useState(0);
  useEffect(() => setNumber(21), []);
  return (
    <main>
      <h1>first</h1>
      <button type="button" onClick={async () => setNumber(await double(number))}>
        number {number}
      </button>
    </main>
  );
}
