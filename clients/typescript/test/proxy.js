// A loopback proxy under a path prefix, which spoils the requests that it is told to.

import { once } from "node:events";
import { createServer, request } from "node:http";
import { buffer, text } from "node:stream/consumers";

/**
 * Each request takes the next of `faults`, if there is one. A fault is given the response to
 * write, and a function that passes the request on and gives the daemon's answer.
 */
export async function proxy(t, target) {
  const [faults, requests] = [[], []];
  const server = createServer(async (incoming, response) => {
    const { method, url, headers } = incoming;
    const fault = faults.shift() ?? pass;
    try {
      const body = await buffer(incoming);
      requests.push({ url, body: body.toString() });
      await fault(response, async () => {
        const path = url.replace(/^\/prefix\//, "/");
        const outgoing = request(target + path, { method, headers, agent: false }).end(body);
        response.on("close", () => outgoing.destroy());
        outgoing.on("error", () => response.destroy());
        return (await once(outgoing, "response"))[0];
      });
    } catch {
      response.destroy();
    }
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  const cut = () => server.closeAllConnections();
  t.after(() => server.close() && cut());
  return { url: `http://127.0.0.1:${server.address().port}/prefix`, faults, requests, cut };
}

export async function pass(response, forward) {
  const answer = await forward();
  response.writeHead(answer.statusCode, answer.headers).flushHeaders();
  for await (const chunk of answer) response.write(chunk);
  response.end();
}

/** Has the daemon handle the request, and then does `fault` in place of passing its answer on. */
export const applied = (fault) => async (response, forward) => {
  await text(await forward());
  await fault(response);
};

export const drop = (response) => response.destroy();
export const hang = () => {};
export const reply =
  (status, body = "<html>", headers = {}) =>
  (response) =>
    response.writeHead(status, headers).end(body);
export const refuse = (status, code) =>
  reply(status, JSON.stringify({ error: { code, message: code } }));

/** Passes the answer on as far as the end of `marker`, and then does `fault`. */
export const upTo = (marker, fault) => async (response, forward) => {
  const answer = await forward();
  response.writeHead(answer.statusCode, answer.headers).flushHeaders();
  let seen = "";
  for await (const chunk of answer) {
    const sent = seen.length;
    seen += chunk;
    const end = seen.includes(marker) ? seen.indexOf(marker) + marker.length : undefined;
    await new Promise((resolve) => response.write(seen.slice(sent, end), resolve));
    if (end === undefined) continue;
    await Promise.all([once(response, "close"), fault(response)]);
    return;
  }
};
