// Figures, times and states in words, and the small parts that several views show.

const minute = 60_000;
const hour = 60 * minute;
const day = 24 * hour;

// lowFrom is the share of a quota from which a license is running low.
const lowFrom = 0.8;

// unlimited is the overage_limit of a quota whose overage has no cap.
const unlimited = -1;

// gateway is the latest answer to the action of that name, and clockOffset how far its clock is ahead.
let gateway;
let clockOffset = 0;

const now = () => Date.now() + clockOffset;
const sum = (list) => list.reduce((a, b) => a + b, 0);
const number = (n) => n.toLocaleString();
const dollars = (n) => "$" + n.toLocaleString(undefined, { minimumFractionDigits: 2, maximumFractionDigits: n < 0.01 ? 9 : 2 });
const count = (n, noun) => `${number(n)} ${noun}${n === 1 ? "" : "s"}`;
const percent = (share) => Math.floor(100 * share + 1e-9) + "%";
const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);
const sentence = (text) => capital(text) + (/[.!?]$/.test(text) ? "" : ".");

// A date is in UTC, as one that is typed is. A moment is in the reader's zone.
const date = (time) => new Date(time).toLocaleDateString([], { dateStyle: "medium", timeZone: "UTC" });
const moment = (time) => new Date(time).toLocaleString([], {
  year: "numeric", month: "short", day: "numeric", hour: "numeric", minute: "2-digit", timeZoneName: "short",
});

const relativeFormat = new Intl.RelativeTimeFormat("en");

function relative(time) {
  const ahead = Date.parse(time) - now();
  const units = [["year", 365 * day, 2], ["month", 30.4 * day, 3], ["day", day, 2], ["hour", hour, 1], ["minute", minute, 1]];
  const [unit, size] = units.find(([, size, least]) => Math.abs(ahead) >= least * size) ?? [];
  if (!unit) return ahead > 2000 ? "within a minute" : "just now";
  return relativeFormat.format(Math.round(ahead / size), unit);
}

const ago = (time) => el("time", { datetime: time, title: moment(time) }, relative(time));

const stateTones = { active: "good", expired: "", suspended: "warn", revoked: "bad" };

const badge = (tone, text) => el("span.badge." + tone, text);
const stateBadge = (state) => badge(stateTones[state] ?? "", capital(state));
const shareTone = (share) => (share >= 1 ? "bad" : share >= lowFrom ? "warn" : "");
const track = (share, tone = shareTone(share)) => el("div.track." + tone, el("i", { style: `width: ${100 * Math.min(share, 1)}%` }));

// shareOf counts a quota's credits as part of it, as customers.Fill does. It is above 1 in overage.
function shareOf(limit) {
  const taken = limit.used + limit.held;
  const left = limit.remaining + (limit.credits ?? 0);
  const allowance = limit.limit + (limit.from_credit ?? 0);
  if (left > 0) return taken / (taken + left);
  return allowance > 0 ? Math.max(taken / allowance, 1) : 1;
}

const isInOverage = (limit) => shareOf(limit) >= 1 && (limit.overage_limit === unlimited || (limit.overage ?? 0) < (limit.overage_limit ?? 0));

const isOutOfQuota = (limit) => limit.kind === "quota" && shareOf(limit) >= 1 && !isInOverage(limit);

const limitTone = (limit) => (isInOverage(limit) ? "warn" : shareTone(shareOf(limit)));

// fullestQuota returns undefined for a license that has no quota. One that denies requests comes first.
const fullestQuota = (license) =>
  license.limits.filter((l) => l.kind === "quota").sort((a, b) => isOutOfQuota(b) - isOutOfQuota(a) || shareOf(b) - shareOf(a))[0];

// licenseBadge is never green for a license that is denied for its quota.
const licenseBadge = (license) =>
  (license.state === "active" && license.limits.some(isOutOfQuota) ? badge("warn", "Out of quota") : stateBadge(license.state));

// splitNotes name the parts of some usage that no quota has paid for.
const splitNotes = (fromCredit, overage) => [fromCredit > 0 && `${number(fromCredit)} from credits`, overage > 0 && `${number(overage)} as overage`].filter(Boolean);

const withSplit = (text, fromCredit, overage) => [text, ...splitNotes(fromCredit, overage)].join(" · ");

function overageText({ overage_limit: most }) {
  if (!most) return "";
  return most === unlimited ? "unlimited overage" : `overage of up to ${number(most)}`;
}

function periodText(limit) {
  if (limit.kind === "concurrency") return "at a time";
  if (limit.period === "total") return "in total";
  const window = limit.period.replace("_", " ").replace(/(?<=[hm])0s$/, "").replace(/(?<=h)0m$/, "");
  return "per " + ({ "1s": "second", "1m": "minute", "1h": "hour" }[window] ?? window);
}

function onMeter(meter) {
  if (meter?.startsWith("@")) return " at its issuer"; // no block's meter is named so
  return meter && meter !== "default" ? ` on meter ${meter}` : "";
}

// Until a key has been seen, only the entitlements that are set on the license are known.
const knowsEntitlements = (license) => Boolean(license.source || license.own_terms.entitlements);

const isSeatsCode = (code) => code.startsWith("seats=");

const displayName = (license) => license.name || license.email || license.license_id;

const licenseAddress = (id) => "#/licenses/" + encodeURIComponent(id);

const customerLink = (license, list) =>
  el("a.customer", { id: `${list}-${license.license_id}`, href: licenseAddress(license.license_id) }, clipped(displayName(license)));

const denialReasons = {
  MISSING_LICENSE: "No key was sent",
  INVALID_LICENSE: "The key is not valid",
  LICENSE_EXPIRED: "The license has expired",
  LICENSE_SUSPENDED: "The license is suspended",
  LICENSE_REVOKED: "The license or key is revoked",
  FEATURE_DISABLED: "An entitlement is missing",
  POLICY_VIOLATION: "The token forbids the request",
  RECEIPT_EXPIRED: "A receipt has expired",
  CORRELATION_MISMATCH: "A receipt is for another task",
  USAGE_LIMIT_EXCEEDED: "The quota is used up",
  BUDGET_EXHAUSTED: "The budget is spent",
  RATE_LIMITED: "Requests came too fast",
  CONCURRENCY_LIMITED: "Too many requests at once",
  SEAT_LIMIT_EXCEEDED: "All seats are taken",
  SEAT_REQUIRED: "The request has no seat",
  BAD_REQUEST: "The request is malformed",
  VALIDATION_ERROR: "The key could not be checked",
  LOCKDOWN: "Lockdown or kill switch",
  would_deny: "Forwarded only by observe mode",
};

const denialReason = (code) => denialReasons[code] ?? code;
