package gate

import (
	"context"
	"errors"
	"net/http"
	"strings"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/store/seats"
)

// This file has what happens to a seat after its request was admitted: logins, logouts and open streams.

// followSession has the user's seat follow what the upstream's answer does to the session.
func (d *Decision) followSession(answer http.Header) {
	if d.seat == nil {
		return
	}
	d.seat.added = "" // the request has been served
	change := d.gate.Seats.Users.Follow(answer, d.seat.request)
	change.Returned = change.Returned && !d.seat.seated
	if change.matters() && d.seat.ids != nil {
		d.applyChange(change, d.seatUser())
	}
}

func (c SessionChange) matters() bool { return c.Ended || c.Returned || c.Renamed != nil }

func (d *Decision) applyChange(change SessionChange, user seats.User) {
	d.changeSeat(func(ctx context.Context, table *seats.Table) error {
		if change.Ended {
			return table.Release(ctx, d.License.ID, user)
		}
		if change.Renamed != nil {
			if err := table.Rename(ctx, d.License.ID, user.IDs, change.Renamed); err != nil {
				return err
			}
		}
		return table.Welcome(ctx, d.License.ID, user)
	})
}

// followPublic is [Decision.followSession] for a public route, where a login page often is.
func (g *Gate) followPublic(answer http.Header, r *http.Request, s *RequestState, key string) {
	if g.Seats == nil {
		return
	}
	if change := g.Seats.Users.Follow(answer, r); change.matters() {
		g.changeSeatOf(r, s.Client, s.Browser.ID, key, change)
	}
}

// ReleaseSeat frees the seat of the user who has sent r, and is signing out. session is the one
// that the browser has from now on, if any. key is ignored for a site license.
func (g *Gate) ReleaseSeat(r *http.Request, client, session, key string) {
	if g.Seats != nil {
		g.changeSeatOf(r, client, session, key, SessionChange{Ended: true})
	}
}

// changeSeatOf is for a request whose license has not been looked up.
func (g *Gate) changeSeatOf(r *http.Request, client, session, key string, change SessionChange) {
	in, user := Input{Key: key, Internal: true, Freshness: issuer.CacheOnly}, g.Seats.Users.Describe(r, client, session)
	if g.Site != nil {
		in.Site = g.Site.License()
	}
	if user.IDs = g.Seats.Users.Identify(r); user.IDs == nil || in.Site == nil && key == "" {
		return
	}
	hub, ok := g.Hub.Enter(r.Context())
	if !ok {
		return
	}
	defer hub.Leave()
	if d := g.Decide(r.Context(), hub, &RequestState{Client: client}, &in); d.License != nil {
		d.applyChange(change, user)
	}
}

// retakeAfter is how long a stream waits to take back a seat that was not freed on purpose. That
// is time for a sign-out on another node to end the stream.
const retakeAfter = 3 * time.Second

// keepSeat is for a stream, which is a use of its user's seat, and ends with that. It does not block.
func (d *Decision) keepSeat(now time.Time) *denial.Denial {
	claim, table := d.seat, d.hub.SeatTable()
	switch {
	case claim == nil:
		return nil
	case claim.guest && table.Full(d.License.ID, claim.terms, claim.ids):
		return d.seatDenial(seats.ErrFull)
	case !claim.seated:
		return nil
	}
	switch kept, err := table.Keep(d.License.ID, claim.ids); {
	case kept:
		claim.goneSince = time.Time{}
		claim.refused.Store(nil)
	case err != nil:
		return d.seatDenial(err)
	case claim.goneSince.IsZero():
		claim.goneSince = now
	case now.Sub(claim.goneSince) >= retakeAfter:
		claim.goneSince = now
		go d.retakeSeat(strings.Clone(d.License.ID))
	}
	return claim.refused.Load()
}

func (d *Decision) retakeSeat(license string) {
	ctx, cancel := context.WithTimeout(context.Background(), seatTimeout)
	defer cancel()
	hub, ok := d.gate.Hub.Enter(ctx)
	if !ok {
		return
	}
	defer hub.Leave()
	if _, _, err := hub.SeatTable().Take(ctx, license, d.seat.terms, d.seat.streamUser); errors.Is(err, seats.ErrFull) || errors.Is(err, seats.ErrFreed) {
		d.seat.refused.Store(d.seatDenial(err))
	}
}
