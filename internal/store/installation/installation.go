// Package installation is what a gateway at a customer's site remembers about
// itself: the latest time that it has seen, the steps of its clock, each day's
// usage and seats, and a key that signs reports of those. Start from [Open], and
// for the vendor's side from [Verify] and [Compare].
//
// The time is each node's own. All else is a history, of which every node and
// Redis have a copy. Copies merge in any order, so none has to be the right one.
package installation

import (
	"context"
	"crypto/rand"
	"encoding/hex"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/puzpuzpuz/xsync/v4"

	"github.com/tollgate-gateway/tollgate/internal/store"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/verify"
)

// Collection names the collection, in the embedded store and in Redis.
const Collection = "installation"

// Config is where an installation lives.
type Config struct {
	// Local is in this node's embedded store.
	Local store.Collection
	// Shared returns the fleet's collection, or nil. It may itself be nil.
	Shared func() store.Collection
	Sealer func() *store.Sealer
	// Clock defaults to the machine's.
	Clock Clock
	// StoreMade is when the embedded store was made, if that is known.
	StoreMade time.Time
	// Backup is when the backup was taken from which the embedded store descends, if it does.
	Backup time.Time
	// OnStep, if set, hears of each step of this node's clock, from [Installation.Tick].
	OnStep func(Step)
}

// An Installation is safe for concurrent use. It writes nothing until one of
// [Installation.Time], [Installation.NoteLicense] and [Installation.NoteSeats] has been called.
type Installation struct {
	config Config
	inUse  atomic.Bool
	time   timekeeper

	// noted has what is known already of each license today, so that a repeat takes no lock.
	noted *xsync.Map[string, note]
	// overflow is set when noted had no room for a license.
	overflow atomic.Bool
	notesMu  sync.Mutex
	notes    []License

	saver
}

// A note is what has been said of one license on one day.
type note struct {
	day   int64
	seats int
	site  bool
}

// maxNoted bounds the licenses that are followed in one day.
const maxNoted = 5 * MaxLicenses

// Open reads what the embedded store has. It fails if that is damaged, or from a newer release.
func Open(ctx context.Context, config Config) (*Installation, error) {
	if config.Clock == nil {
		config.Clock = machineClock()
	}
	in := &Installation{config: config, noted: xsync.NewMap[string, note]()}
	if err := in.load(ctx); err != nil {
		return nil, err
	}
	return in, nil
}

// InUse reports whether this process has judged a site license or counted seats.
func (in *Installation) InUse() bool { return in.inUse.Load() }

func (in *Installation) use() {
	if !in.inUse.Load() { // a store on each request would make cores contend
		in.inUse.Store(true)
	}
}

// SignedDate returns the latest date that lic's issuer vouches for, or the zero time.
func SignedDate(lic *verify.License) time.Time {
	switch {
	case lic.Source == record.Registry: // dated by this machine's own clock
		return time.Time{}
	case lic.Keygen != nil && lic.Keygen.At.After(lic.IssuedAt):
		return lic.Keygen.At
	}
	return lic.IssuedAt
}

func microseconds(signed time.Time) int64 {
	if signed.IsZero() || signed.Year() > 9999 { // or else they may not fit
		return 0
	}
	return signed.UnixMicro()
}

// Time returns the later of now and the remembered time, for a license with the [SignedDate]
// signed. It changes nothing: a newly dated license gets the time that it would bring.
func (in *Installation) Time(now, signed time.Time) time.Time {
	in.use()
	if remembered := in.time.timeFor(microseconds(signed), in.config.Clock()); remembered > now.UnixMicro() {
		return time.UnixMicro(remembered).UTC()
	}
	return now
}

// Behind returns how far the machine's clock is behind the remembered time, or 0 if that is within [Slack].
func (in *Installation) Behind() time.Duration {
	r := in.config.Clock()
	if behind := time.UnixMicro(in.time.remembered(r)).Sub(r.Wall); behind > Slack {
		return behind
	}
	return 0
}

// NoteLicense takes the site license that is in effect. If signed is later than any date
// before, the remembered time goes back to that or to the machine's clock, whichever is later.
func (in *Installation) NoteLicense(id string, signed time.Time) {
	in.use()
	in.time.vouch(microseconds(signed), in.config.Clock)
	in.note(id, 0, true)
}

// NoteSeats keeps inUse if it is the license's highest of the day.
func (in *Installation) NoteSeats(licenseID string, inUse int) {
	in.use()
	in.note(licenseID, max(inUse, 0), false)
}

func (in *Installation) today() int64 {
	return in.time.now(in.config.Clock()) / (24 * time.Hour).Microseconds()
}

func (in *Installation) note(id string, seats int, site bool) {
	day := in.today()
	last, known := in.noted.Load(id)
	if known && last.day == day && last.seats >= seats && (last.site || !site) {
		return
	}
	if !known && !site && in.noted.Size() >= maxNoted {
		if !in.overflow.Load() {
			in.overflow.Store(true)
		}
		return
	}
	id = strings.Clone(id) // it may lie in a request's memory
	in.notesMu.Lock()
	defer in.notesMu.Unlock()
	if last, _ = in.noted.Load(id); last.day == day {
		seats, site = max(seats, last.seats), site || last.site
	}
	in.noted.Store(id, note{day, seats, site})
	date := time.Unix(day*24*60*60, 0).UTC().Format(time.DateOnly)
	in.notes = append(in.notes, License{ID: id, Site: site, Days: []Day{{Date: date, PeakSeats: seats}}})
}

// takeNotes returns what has been noted since the last call.
func (in *Installation) takeNotes() (notes []License) {
	today := in.today()
	in.notesMu.Lock()
	defer in.notesMu.Unlock()
	for id, n := range in.noted.Range {
		if n.day != today {
			in.noted.Delete(id)
		}
	}
	notes, in.notes = in.notes, nil
	return notes
}

func randomID(bytes int) string {
	id := make([]byte, bytes)
	_, _ = rand.Read(id) // never fails
	return hex.EncodeToString(id)
}

func toSecond(t time.Time) time.Time { return t.UTC().Truncate(time.Second) }
