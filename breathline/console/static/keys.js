// Each person's number key. It stays theirs while others come and go, and through a reload.

import { state, tiled } from "./state.js";

const DIGITS = [1, 2, 3, 4, 5, 6, 7, 8, 9];

let [archive, owners] = JSON.parse(sessionStorage.getItem("keys")) ?? [null, {}];

export const keyOf = (name) => DIGITS.find((digit) => owners[digit] === name) ?? null;

export const ownerOf = (digit) => tiled().find(({ name }) => name === owners[digit])?.name;

// The key of someone who has left goes to a newcomer only when there is no other.
export function assignKeys() {
  if (!state.recorder.archive && archive) return;
  if (state.recorder.archive !== archive) [archive, owners] = [state.recorder.archive, {}];
  const names = tiled().map(({ name }) => name);
  for (const name of names.filter((each) => !keyOf(each))) {
    const digit =
      DIGITS.find((each) => !owners[each]) ?? DIGITS.find((each) => !names.includes(owners[each]));
    if (!digit) return;
    owners[digit] = name;
    sessionStorage.setItem("keys", JSON.stringify([archive, owners]));
  }
}
