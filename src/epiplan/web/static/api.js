// Talks to the server. Whatever goes wrong is thrown as a Failure, unless the request was aborted.

export class Failure extends Error {
  constructor(error) {
    super(error.message);
    Object.assign(this, error);
  }
}

const LOST = {
  kind: "connection",
  message: "epiplan does not answer",
  hint: "Start it again with epiplan serve. Your edits are kept.",
};

async function connected(work, signal) {
  try {
    return await work();
  } catch (error) {
    throw error instanceof Failure || signal?.aborted ? error : new Failure(LOST);
  }
}

const request = (path, options = {}) =>
  connected(async () => {
    const response = await fetch(`/api/${path}`, options);
    if (!response.ok) throw new Failure({ ...(await response.json()).error, gone: response.status === 410 });
    return response;
  }, options.signal);

const posting = (message, signal) => ({ method: "POST", body: JSON.stringify(message), signal });

export const get = async (path) => (await request(path)).json();

export const post = async (path, message) => (await request(path, posting(message))).json();

export const upload = async (file, isScenario) =>
  (await request(isScenario ? "upload?scenario" : "upload", { method: "POST", body: file })).json();

export const download = async (id, extension) => (await request(`download/${id}.${extension}`)).blob();

export const archive = async (project) => (await request(`archive/${encodeURIComponent(project)}.zip`)).blob();

// Resolves to the answer, { view, id }. `hear` gets the events before it. Aborting `signal` stops the work.
export async function ask(path, message, signal, hear = () => {}) {
  const reader = (await request(path, posting(message, signal))).body.pipeThrough(new TextDecoderStream()).getReader();
  for (let unfinished = ""; ;) {
    const { value, done } = await connected(() => reader.read(), signal);
    signal?.throwIfAborted();
    if (done) throw new Failure(LOST);
    const lines = (unfinished + value).split("\n");
    unfinished = lines.pop();
    for (const event of lines.map((line) => JSON.parse(line))) {
      if (event.error) throw new Failure(event.error);
      if ("view" in event) return event;
      hear(event);
    }
  }
}
