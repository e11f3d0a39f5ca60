package record

import (
	"bytes"
	"slices"
)

// An unconfirmed change is the vendor's, and was sent to a fleet's store that gave no
// answer. If it turns up there, this node reports it as its own, since no other will.
type unconfirmed struct {
	Change
	origin string
}

// maxUnconfirmed leaves room for several of the largest batches.
const maxUnconfirmed = 10_000

// noteUnconfirmed needs the lock writing.
func (s *Store) noteUnconfirmed(b batch, drafts []draft) {
	if s.unconfirmed == nil || len(s.unconfirmed) >= maxUnconfirmed {
		s.unconfirmed = map[string]unconfirmed{}
	}
	for i, d := range drafts {
		if c := b.change(i, d); c.Any() {
			s.unconfirmed[b.ids[i]] = unconfirmed{c, b.origin}
		}
	}
	b.follower.note(b.ids...)
}

// takeConfirmed returns the unconfirmed change that current has, if there is one. It needs the lock writing.
func (s *Store) takeConfirmed(id string, current *Record) (u unconfirmed, found bool) {
	u, found = s.unconfirmed[id]
	if !found || current == nil || !bytes.Equal(merge(current, u.After).encode(), current.encode()) {
		return u, false
	}
	delete(s.unconfirmed, id)
	replaced := slices.ContainsFunc(u.Fields(), func(f Field) bool { return current.Stamps[f] != u.After.Stamps[f] })
	return u, !replaced || u.Created()
}
