// Talking to the controller. Paths are relative, so that the map also works behind a proxy's prefix.

const PATIENCE_MS = 4000;
const WRITE_PATIENCE_MS = 60000; // A preview waits for a plan.
const SILENCE_MS = 15000; // The stream says something every five seconds.
const TOKEN = "ryu-anchor token";

export class Refusal extends Error {
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }

  // The API's detail, less the field that it begins with and the route that it points to.
  get words() {
    return this.message
      .replace(/^policies\[(\d+)\]\.(\w+)\S*: /, (_, i, field) => `policy ${Number(i) + 1}, ${field}: `)
      .replace(/^(site|ue|Authorization): /, "")
      .replace(/; see \/v1\/\w+$/, "");
  }
}

export const hasToken = () => sessionStorage.getItem(TOKEN) !== null;
export const sleep = (ms) => new Promise((wake) => setTimeout(wake, ms));

async function request(path, signal, headers = {}, options = {}) {
  if (hasToken()) headers.Authorization ??= `Bearer ${sessionStorage.getItem(TOKEN)}`;
  const response = await fetch(path, { headers, signal, cache: "no-store", redirect: "manual", ...options });
  // A standby sends writes on to the leader, and a page may talk only to its own origin.
  if (response.type === "opaqueredirect") throw new Refusal(307, "it is a standby, and only the leader takes changes");
  if (!response.ok) {
    const problem = await response.json().catch(() => null); // A proxy's own error is not JSON.
    throw problem?.detail ? new Refusal(response.status, problem.detail) : new Error(`HTTP ${response.status}`);
  }
  return response;
}

export async function get(path, query) {
  const url = query ? `v1/${path}?${new URLSearchParams(query)}` : `v1/${path}`;
  return (await request(url, AbortSignal.timeout(PATIENCE_MS))).json();
}

// The `tag` lets a change say which version it is meant for. A proxy that compresses marks it as weak.
export async function getTagged(path) {
  const response = await request(`v1/${path}`, AbortSignal.timeout(PATIENCE_MS));
  return { value: await response.json(), tag: response.headers.get("ETag")?.replace(/^W\//, "") };
}

// The token in use is replaced only by one that the controller accepts.
export async function useToken(token) {
  await request("v1/status", AbortSignal.timeout(PATIENCE_MS), { Authorization: `Bearer ${token}` });
  sessionStorage.setItem(TOKEN, token);
}

export async function send(method, path, body, tag) {
  // The first header shows that we are the API's own page, whatever a proxy does.
  const headers = { "X-Requested-With": "ryu-anchor", ...(tag && { "If-Match": tag }) };
  const options = { method, body: body && JSON.stringify(body) };
  const response = await request(`v1/${path}`, AbortSignal.timeout(WRITE_PATIENCE_MS), headers, options);
  return response.status === 204 ? null : response.json();
}

// EventSource cannot send a token. A hidden tab lets go of the stream, as a browser has only six connections a host.
// It resumes after the `last` event that it saw, so it gets either all that it missed, or a `reset`.
export async function follow(onEvent, wanted, last) {
  for (await sleep(0); ; await sleep(1000)) {
    if (!wanted()) continue;
    const stop = new AbortController();
    let silence = setTimeout(() => stop.abort(), SILENCE_MS);
    try {
      const response = await request("v1/events", stop.signal, { "Last-Event-ID": last });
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
          onEvent(name, JSON.parse(data), Number(id));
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
