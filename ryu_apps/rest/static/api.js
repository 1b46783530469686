// Reading from the controller. Paths are relative, so that the map also works behind a proxy's prefix.

const PATIENCE_MS = 4000;
const SILENCE_MS = 15000; // The stream says something every five seconds.
const TOKEN = "ryu-anchor token";

export class Refusal extends Error {
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

export const hasToken = () => sessionStorage.getItem(TOKEN) !== null;
export const useToken = (token) => sessionStorage.setItem(TOKEN, token);
export const sleep = (ms) => new Promise((wake) => setTimeout(wake, ms));

async function request(path, signal, headers = {}) {
  if (hasToken()) headers.Authorization = `Bearer ${sessionStorage.getItem(TOKEN)}`;
  const response = await fetch(path, { headers, signal, cache: "no-store" });
  if (!response.ok) throw new Refusal(response.status, (await response.json()).detail);
  return response;
}

export async function get(path, query) {
  const url = query ? `v1/${path}?${new URLSearchParams(query)}` : `v1/${path}`;
  return (await request(url, AbortSignal.timeout(PATIENCE_MS))).json();
}

// EventSource cannot send a token. A hidden tab lets go of the stream, as a browser has only six connections a host.
export async function follow(onEvent, wanted) {
  for (let last = ""; ; await sleep(1000)) {
    if (!wanted()) {
      last = "";
      continue;
    }
    const stop = new AbortController();
    let silence = setTimeout(() => stop.abort(), SILENCE_MS);
    try {
      const response = await request("v1/events", stop.signal, last ? { "Last-Event-ID": last } : {});
      const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
      for (let rest = "", chunk; wanted() && !(chunk = await reader.read()).done; ) {
        clearTimeout(silence);
        silence = setTimeout(() => stop.abort(), SILENCE_MS);
        const frames = (rest + chunk.value).split("\n\n");
        rest = frames.pop();
        for (const frame of frames) {
          const [, id, name, data] = /^id: (\d+)\nevent: (\w+)\ndata: (.*)$/s.exec(frame) ?? [];
          if (!id) continue;
          last = id;
          onEvent(name, JSON.parse(data));
        }
      }
    } catch {
      // Polling notices that the controller is gone, and says so.
    } finally {
      clearTimeout(silence);
      stop.abort();
    }
  }
}
