package seats

import (
	"cmp"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-gateway/tollgate/policy"
)

// Collection has a value for each license id: the byte format, and then a row's JSON. Under
// stampPrefix and the id is a short text that changes with it, which spares reading a long row.
const (
	Collection  = "seats"
	format      = 1
	stampPrefix = "stamp "
)

const (
	// surplusIdle is how long a named seat outlasts its last use while a license has more in use than it allows.
	surplusIdle = 30 * time.Minute
	// A row remembers the latest maxFreed seats that were freed, for freedFor.
	maxFreed = 100
	freedFor = 24 * time.Hour
)

// A row is the seats of one license. Its times are Unix milliseconds.
type row struct {
	// Epoch is new for each row that is made, and Version counts its writes. They
	// show a node that the store has lost what it once had.
	Epoch   string `json:"epoch"`
	Version uint64 `json:"version"`
	// IdleMillis is [Terms.Idle] as of the latest write.
	IdleMillis int64 `json:"idle_ms"`
	// Issued is the latest of [Terms.Issued], and Inherited the time of the latest [Table.Inherit].
	Issued    int64   `json:"issued,omitempty"`
	Inherited int64   `json:"inherited,omitempty"`
	Seats     []entry `json:"seats"`
	Freed     []freed `json:"freed,omitempty"`
}

type entry struct {
	Name string `json:"seat_id"`
	IDs  []ID   `json:"ids"`
	// Label is sealed.
	Label []byte `json:"label,omitempty"`
	Since int64  `json:"since"`
	Seen  int64  `json:"seen"`
}

type freed struct {
	IDs []ID  `json:"ids"`
	At  int64 `json:"at"`
}

func newName() string { return "seat_" + strings.ToLower(rand.Text()[:12]) }

func (r *row) encode() []byte {
	text, _ := json.Marshal(r) // none of its types can fail
	return append([]byte{format}, text...)
}

// decode returns the zero row for no value.
func decode(value []byte) (r row, err error) {
	if len(value) > 0 && (value[0] != format || json.Unmarshal(value[1:], &r) != nil) {
		return row{}, fmt.Errorf("the stored seats are damaged, or a newer release wrote them (format %d; this one reads %d)", value[0], format)
	}
	return r, nil
}

func (r *row) terms() Terms {
	return Terms{Limit: policy.Unlimited, Idle: time.Duration(r.IdleMillis) * time.Millisecond}
}

func overlap(a, b []ID) bool {
	return slices.ContainsFunc(a, func(id ID) bool { return slices.Contains(b, id) })
}

// find returns the user's seat, or nil.
func (r *row) find(ids []ID) *entry {
	for i := range r.Seats {
		if overlap(r.Seats[i].IDs, ids) {
			return &r.Seats[i]
		}
	}
	return nil
}

// idleFor returns after how many milliseconds without use a seat may be gone, or 0 for never.
func (r *row) idleFor(terms Terms) int64 {
	if terms.Idle == 0 && !terms.admits(len(r.Seats)-1) && (terms.Issued.IsZero() || terms.Issued.UnixMilli() >= r.Issued) {
		return surplusIdle.Milliseconds()
	}
	return terms.Idle.Milliseconds()
}

// settle puts r under terms, drops what has lapsed, and reports whether the terms are new
// to it. lag is how late another node may report a use. Nobody who is at work loses a
// seat, even if the limit has been lowered.
func (r *row) settle(terms Terms, now int64, lag time.Duration) (changed bool) {
	if changed = r.IdleMillis != terms.Idle.Milliseconds(); changed {
		r.settle(r.terms(), now, lag) // what has lapsed stays so
	}
	r.IdleMillis = terms.Idle.Milliseconds()
	if !terms.Issued.IsZero() {
		r.Issued = max(r.Issued, terms.Issued.UnixMilli())
	}
	r.Freed = slices.DeleteFunc(r.Freed, func(f freed) bool { return now-f.At >= freedFor.Milliseconds() })
	idle := r.idleFor(terms)
	if idle == 0 {
		return changed
	}
	lapsed := slices.DeleteFunc(slices.Clone(r.Seats), func(e entry) bool { return now-e.Seen < idle+lag.Milliseconds() })
	if terms.Idle == 0 {
		slices.SortStableFunc(lapsed, func(a, b entry) int { return cmp.Compare(a.Seen, b.Seen) })
		lapsed = lapsed[:min(len(lapsed), len(r.Seats)-terms.Limit)]
	}
	gone := make(map[string]bool, len(lapsed))
	for _, e := range lapsed {
		gone[e.Name] = true
	}
	r.Seats = slices.DeleteFunc(r.Seats, func(e entry) bool { return gone[e.Name] })
	return changed
}

// refusal returns why a user who has no seat can get none, or nil.
func (r *row) refusal(terms Terms, user User) error {
	switch {
	case user.Background && r.isFreed(user.marks()):
		return ErrFreed
	case !terms.admits(len(r.Seats)):
		return ErrFull
	}
	return nil
}

// remove returns the ids of the seat, or nil if there is none of that name.
func (r *row) remove(name string) []ID {
	i := slices.IndexFunc(r.Seats, func(e entry) bool { return e.Name == name })
	if i < 0 {
		return nil
	}
	ids := r.Seats[i].IDs
	r.Seats = slices.Delete(r.Seats, i, i+1)
	return ids
}

func (r *row) isFreed(ids []ID) bool {
	return slices.ContainsFunc(r.Freed, func(f freed) bool { return overlap(f.IDs, ids) })
}

func (r *row) mark(ids []ID, now int64) {
	r.Freed = append(r.Freed[max(len(r.Freed)-maxFreed+1, 0):], freed{ids, now})
}

func (r *row) unmark(ids []ID) (changed bool) {
	before := len(r.Freed)
	r.Freed = slices.DeleteFunc(r.Freed, func(f freed) bool { return overlap(f.IDs, ids) })
	return len(r.Freed) < before
}

// adopt adds the seats of other whose users r does not know, and reports whether there were any.
func (r *row) adopt(other *row) (changed bool) {
	known := map[ID]bool{}
	for _, e := range r.Seats {
		for _, id := range e.IDs {
			known[id] = true
		}
	}
	for _, e := range other.Seats {
		freedSince := func(f freed) bool { return f.At >= e.Since && overlap(f.IDs, e.IDs) }
		if len(r.Seats) < policy.MaxSeats && !slices.ContainsFunc(e.IDs, func(id ID) bool { return known[id] }) && !slices.ContainsFunc(r.Freed, freedSince) {
			r.Seats = append(r.Seats, e)
			changed = true
		}
	}
	return changed
}
