// Calls to the server; see api.py.

export class Refusal extends Error {
  constructor(message, overtaken = false) {
    super(message);
    this.overtaken = overtaken;
  }
}

export async function call(name, fields = {}) {
  const author = document.getElementById("author").value;
  const request = {
    method: "POST",
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify({ author, ...fields }),
  };
  const reply = await fetch(`api/${name}`, request).catch(() => {
    throw new Refusal("The server does not answer. What the journal below lists is saved.");
  });
  if (!reply.ok) throw new Refusal(await reply.text(), reply.status === 409);
  return reply.json();
}
