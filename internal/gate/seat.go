package gate

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/store/seats"
	"github.com/tollgate-gateway/tollgate/policy"
)

// Seats is how a block counts the users of a license.
type Seats struct {
	Users Users
	// Idle is as in [seats.Terms].
	Idle time.Duration
	// Introduce, if set, may give ids to a user who has none, and reports whether it has answered the request.
	Introduce func(http.ResponseWriter, *http.Request, *RequestState) bool
}

// Users tells a block's users apart.
type Users interface {
	// Identify returns the ids of the user who has sent r, or none.
	Identify(r *http.Request) []seats.ID
	// Unidentified returns the denial for a request with no ids. It is nil if such a
	// request takes no seat, and passes while one is free.
	Unidentified() *denial.Denial
	// SignedIn reports whether a user who has ids needs a seat for r.
	SignedIn(r *http.Request) bool
	// Describe fills in all but the ids. client is the user's IP address, and session the ID of a [BrowserSession].
	Describe(r *http.Request, client, session string) seats.User
	// Follow reads the headers of the upstream's answer to r, and may add to them.
	Follow(answer http.Header, r *http.Request) SessionChange
}

// A SessionChange is what an upstream's answer means for its user's seat.
type SessionChange struct {
	// Ended is set by a logout, and Returned where a person has loaded a page or logged in.
	Ended, Returned bool
	// Renamed has the ids by which the user may come from now on.
	Renamed []seats.ID
}

// A seatClaim is one request's part in its license's seats.
type seatClaim struct {
	request         *http.Request
	client, session string
	terms           seats.Terms
	ids             []seats.ID
	// guest is set for a request that needs only a seat to be free.
	guest bool
	// seated is set once the user is known to have a seat, and added names one that this request has taken.
	seated bool
	added  string
	// Only a stream's rechecks use these: its user, since when its seat has been gone, and how taking another has failed.
	streamUser seats.User
	goneSince  time.Time
	refused    atomic.Pointer[denial.Denial]
}

// identifyUser is for a request whose license allows it.
func (d *Decision) identifyUser(in *Input, s *RequestState) bool {
	config := d.gate.Seats
	if config == nil || in.Request == nil || in.Internal {
		return true
	}
	limit, ok := d.seatLimit()
	if !ok {
		return false
	}
	r := in.Request
	d.seat = &seatClaim{request: r, client: s.Client, session: s.Browser.ID, terms: seats.Terms{Limit: limit, Idle: config.Idle}, ids: config.Users.Identify(r)}
	if in.Site == nil { // a site's key is the one that counts, whatever its date
		d.seat.terms.Issued = d.License.IssuedAt
	}
	if d.seat.ids == nil {
		if denied := config.Users.Unidentified(); denied != nil {
			return d.deny(userCheck, denied)
		}
	}
	d.seat.guest = d.seat.ids == nil || !config.Users.SignedIn(r)
	return true
}

func (d *Decision) seatLimit() (limit int, ok bool) {
	limit, err := policy.Seats(d.License)
	return limit, err == nil || d.deny(termsCheck, denial.New(denial.ValidationError, err.Error()+"; ask the vendor to correct it"))
}

func (d *Decision) seatUser() seats.User {
	user := d.gate.Seats.Users.Describe(d.seat.request, d.seat.client, d.seat.session)
	user.IDs = d.seat.ids
	if d.seat.guest { // who must reach the application's login page, also from a script
		user.Background = false
	}
	return user
}

// reserveSeat seats d's user, if the block counts seats.
func (d *Decision) reserveSeat(ctx context.Context) *denial.Denial {
	claim := d.seat
	if claim == nil {
		return nil
	}
	table, license := d.hub.SeatTable(), d.License.ID
	var err error
	if claim.guest {
		_, err = table.Check(ctx, license, claim.terms, d.seatUser())
	} else if claim.seated = table.Touch(license, claim.terms, claim.ids); !claim.seated {
		claim.added, claim.seated, err = table.Take(ctx, license, claim.terms, d.seatUser())
	}
	denied := d.seatDenial(err)
	if denied != nil && denied.Code == denial.ValidationError && d.hub.AllowsOnError() {
		return nil
	}
	return denied
}

func (d *Decision) seatDenial(err error) *denial.Denial {
	switch terms := d.seat.terms; {
	case err == nil:
		return nil
	case errors.Is(err, seats.ErrFreed):
		return denial.New(denial.SeatRequired, "this user's seat has been freed; load the page again to take one")
	case errors.Is(err, seats.ErrOlderNode), errors.Is(err, seats.ErrRecovering):
		return denial.Unavailable(err.Error(), err)
	case !errors.Is(err, seats.ErrFull):
		return denial.Unavailable("seats cannot be counted at the moment", errors.Join(ErrStore, err))
	case terms.Limit == 0:
		return denial.New(denial.SeatLimitExceeded, "the license has no seats; ask the vendor for some")
	case terms.Idle == 0:
		return denial.New(denial.SeatLimitExceeded, allSeats(terms.Limit)+" assigned; ask the administrator to free one, or the vendor for more")
	default:
		return denial.New(denial.SeatLimitExceeded, allSeats(terms.Limit)+" in use; try again when another user has left, or ask the vendor for more")
	}
}

func allSeats(n int) string {
	if n == 1 {
		return "the license's one seat is"
	}
	return fmt.Sprintf("all %d of the license's seats are", n)
}

// seatTimeout bounds a change of a seat that must not end with its request.
const seatTimeout = 5 * time.Second

// changeSeat only logs a failure, after which the seat lapses as any other does.
func (d *Decision) changeSeat(change func(ctx context.Context, table *seats.Table) error) {
	ctx, cancel := context.WithTimeout(context.Background(), seatTimeout)
	defer cancel()
	if err := change(ctx, d.hub.SeatTable()); err != nil {
		d.gate.Log.Warn("a seat could not be changed", zap.String("license_id", d.License.ID), zap.Error(err))
	}
}

// cancelSeat takes back a seat that d's own request has added.
func (d *Decision) cancelSeat() {
	if d.seat == nil || d.seat.added == "" {
		return
	}
	added := d.seat.added
	d.seat.added = ""
	d.changeSeat(func(ctx context.Context, table *seats.Table) error { return table.Undo(ctx, d.License.ID, added) })
}

// seat shows how d's user would fare, and reports whether the request would pass.
func (e *Explanation) seat(ctx context.Context, d *Decision) bool {
	if d.seat == nil {
		return true
	}
	inUse, err := d.hub.SeatTable().Check(ctx, d.License.ID, d.seat.terms, d.seatUser())
	if denied := d.seatDenial(err); denied != nil {
		e.denied("seat", "seats", denied)
		return false
	}
	limit := "no limit"
	if d.seat.terms.Limit != policy.Unlimited {
		limit = fmt.Sprint("at most ", d.seat.terms.Limit)
	}
	e.step("seat", "%d in use, with %s; this user has one, or can take one", inUse, limit)
	return true
}
