// A license's seats, and who holds them.

// seatsInView is how many seats are listed without unfolding.
const seatsInView = 10;

function seatsCard(license, held = []) {
  const { limit, used, unreadable } = license.seats ?? {};
  if (used === null || used === undefined) return null;
  const lines = (seats) => el("ul.lines", seats.map((seat) => seatLine(license, seat)));
  const rest = held.slice(seatsInView);
  return card("seats", "Seats", null,
    el("p#seats-used", el("span.big", number(used)), el("span.soft", limit !== null ? ` of ${number(limit)} in use` : unreadable ? " in use" : " in use, with no limit")),
    limit > 0 && track(used / limit),
    held.length > 0 && lines(held.slice(0, seatsInView)),
    rest.length > 0 && el("details#more-seats", el("summary", count(rest.length, "more seat")), el("div.unfolded", lines(rest))),
    used > held.length && el("p.note", "To list them all, use ", el("code", "tollgate license seats list"), "."));
}

const seatName = (seat) => seat.user || seat.seat_id;

function seatLine(license, seat) {
  return el("li.key#" + seat.seat_id,
    el("div",
      el("p.row", el("bdi.strong", seatName(seat)), seat.named && badge("", "Named")),
      el("p.note", "Last seen ", ago(seat.last_seen), ` · since ${moment(seat.since)}`)),
    button(".small.danger#free-" + seat.seat_id, "Free", () => freeSeat(license, seat), { "aria-label": "Free the seat of " + seatName(seat) }));
}
