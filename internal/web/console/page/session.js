// Calls to the gateway, and the tab's half of the session.
//
// The tab's secret is kept in history.state. That outlasts a reload as sessionStorage
// does, but another page of this origin cannot read it, even in the same tab.

let tabSecret = history.state?.tab ?? "";

const callTimeout = 30_000;

// A CallError has the status 0 if no answer came.
class CallError extends Error {
  constructor(message, status) {
    super(message);
    this.status = status;
  }
}

async function post(body, headers, timeout = callTimeout) {
  const response = await fetch(location.origin + location.pathname + location.search, {
    method: "POST",
    headers: { ...headers, "Content-Type": "application/json" },
    body: JSON.stringify(body),
    signal: AbortSignal.timeout(timeout),
  }).catch(() => {
    throw new CallError("the gateway does not answer", 0);
  });
  if (response.ok) return response;
  const refusal = await response.json().catch(() => null);
  throw new CallError(typeof refusal?.error === "string" ? refusal.error : "the gateway answered with status " + response.status, response.status);
}

const readJSON = (response) => response.json().catch(() => {
  throw new CallError("the gateway's answer cannot be read", 0);
});

async function send(action, fields, timeout) {
  const secret = tabSecret;
  try {
    return await post({ action, ...fields }, { "X-Console-Tab": secret }, timeout);
  } catch (error) {
    if (error.status === 401 && secret && secret === tabSecret) forgetSession(error.message);
    throw error;
  }
}

const call = async (action, fields) => readJSON(await send(action, fields));

const cookieScope = () => ({ path: location.pathname, https: location.protocol === "https:" });

async function signIn(token) {
  if (/[^!-~]/.test(token)) throw new Error("that is not the token of the license console");
  const { tab } = await readJSON(await post({ action: "sign_in", ...cookieScope() }, { Authorization: "Bearer " + token }));
  try {
    await post({ action: "gateway" }, { "X-Console-Tab": tab });
  } catch (error) {
    throw error.status === 401 ? new Error("the token is right, but the session's cookie did not come back; allow cookies for this site") : error;
  }
  tabSecret = tab;
}

// signOut leaves the page signed in if the gateway has not heard of it, since the cookie then still works.
async function signOut() {
  try {
    await send("sign_out", cookieScope());
    forgetSession("");
  } catch (error) {
    if (error.status === 503) forgetSession(error.message);
    else if (error.status !== 401) toast("You are still signed in: " + error.message + ".");
  }
}

function forgetSession(reason) {
  tabSecret = "";
  searches.clear();
  foundByKey = null;
  route();
  draw($("sign-in-problem"), reason && sentence(reason));
}

// takeLinkToken removes a token from the end of the address and from the tab's history, and returns it.
function takeLinkToken() {
  const [, rest, token] = /^(.*?)[#&?]token=(.*)$/.exec(location.hash) ?? [];
  if (token === undefined) return "";
  history.replaceState(history.state, "", location.pathname + location.search + rest);
  try {
    return decodeURIComponent(token);
  } catch {
    return token;
  }
}
