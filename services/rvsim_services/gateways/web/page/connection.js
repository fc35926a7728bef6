// Talks to the gateway. The token stays in this tab's own storage, so that a reload keeps it.

export class Unauthorised extends Error {}

export const token = {
  get: () => sessionStorage.getItem("token"),
  set: (text) => sessionStorage.setItem("token", text.trim()),
};

async function ask(path, seconds, options = {}) {
  const headers = token.get() ? { Authorization: `Bearer ${token.get()}` } : {};
  const response = await fetch(`api/${path}`, { ...options, headers, signal: AbortSignal.timeout(1000 * seconds) });
  if (response.status === 401) throw new Unauthorised();
  if (!response.ok) throw new Error(await response.text(), { cause: "refused" });
  return response.json();
}

export const read = (path, query = {}, seconds = 10) => ask(`${path}?${new URLSearchParams(query)}`, seconds);

// Sends an order, whose fields are those of its request in rvsim.proto. The answer has `refusals`.
export async function order(name, fields = {}) {
  try {
    return await ask(name, 60, { method: "POST", body: JSON.stringify(fields) });
  } catch (error) {
    const lost = "no answer came, so see under Commands whether it was carried out";
    return { refusals: [{ detail: error.cause === "refused" ? error.message : lost }] };
  }
}

// With an id, an order that the network delivers twice acts once.
export const commandId = () => crypto.getRandomValues(new Uint32Array(3)).join("-");
