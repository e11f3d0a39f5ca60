package revocation

import (
	"context"
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"
	"time"
)

// Besides revocations, a set carries two kinds of entries that webhooks make.
// Their ids have a prefix, which [ParseID] never gives. The 1 is their format.
const (
	noticePrefix     = "notice1/"     // then issuer/subject/hard or soft
	suspensionPrefix = "suspension1/" // then the license's id
)

// IsLicense tells the id of a revocation from that of a notice or a suspension.
func IsLicense(id string) bool { return !strings.Contains(id, "/") }

// IsVerdict reports whether id is that of a well-formed revocation or suspension.
func IsVerdict(id string) bool { return idShape.MatchString(strings.TrimPrefix(id, suspensionPrefix)) }

// Suspension returns the entry that suspends a license from at, or ends that.
// It is independent of the license's revocation.
func Suspension(id string, suspended bool, at time.Time, origin string) Entry {
	return Entry{suspensionPrefix + id, suspended, at.UTC().Truncate(time.Microsecond), origin}
}

// EndSuspension returns the entry that ends id's suspension now, if it has one.
func (s *Set) EndSuspension(id, origin string) (e Entry, suspended bool) {
	s.mu.Lock()
	suspended = s.entries[suspensionPrefix+id].Revoked
	s.mu.Unlock()
	return s.Next(suspensionPrefix+id, false, origin), suspended
}

// A Subject is what a notice is about. A kind and an id, such as
// "license:<id>", or one of the constants.
type Subject string

const (
	// Account is every license of the issuer.
	Account Subject = "account"
	// Refused matches no accepted license. Any notice concerns the refused ones.
	Refused Subject = "refused"
)

// About returns the subject for a license, policy, product or user.
func About(kind, id string) Subject { return Subject(kind + ":" + strings.ToLower(id)) }

// A Notice says that earlier verdicts on a subject are out of date.
type Notice struct {
	Subject Subject
	// Hard is set if earlier approvals must not serve even in an outage.
	Hard bool
	// Happened is the event's time by the issuer's clock. With Token, which may
	// be "", it tells a repeated delivery from a new event.
	Happened time.Time
	Token    string
}

func issuerID(name string) string { return noticePrefix + shortSum(name) }

func shortSum(text string) string {
	sum := sha256.Sum256([]byte(text))
	return fmt.Sprintf("%x", sum[:8])
}

func noticeID(issuerID string, subject Subject, hard bool) string {
	if hard {
		return issuerID + "/" + string(subject) + "/hard"
	}
	return issuerID + "/" + string(subject) + "/soft"
}

// NextNotice returns the entry for n, dated now, unless an entry covers it:
// what was asked after a later event has seen the effect of this one too.
func (s *Set) NextNotice(issuer string, n Notice) (e Entry, isNew bool) {
	id := noticeID(issuerID(issuer), n.Subject, n.Hard)
	happened, token := fmt.Sprintf("%017d", n.Happened.UnixMicro()), shortSum(n.Token)
	s.mu.Lock()
	lastHappened, lastToken, _ := strings.Cut(s.entries[id].Origin, " ")
	s.mu.Unlock()
	if happened <= lastHappened || n.Token != "" && token == lastToken {
		return e, false
	}
	return s.Next(id, false, happened+" "+token), true
}

// noticeTime is when a notice was made, and the set's epoch once it had it.
type noticeTime struct {
	at    time.Time
	epoch uint64
	// arrived is at by this node's clock, as far as that can be told.
	arrived time.Time
}

// indexNotice stores a notice's time under its id and its issuer's. The caller holds mu.
func (s *Set) indexNotice(e Entry) {
	t := noticeTime{at: e.At, epoch: s.epoch.Load() + 1, arrived: time.Now()}
	if t.arrived.Sub(e.At) > maxSkew {
		t.arrived = e.At
	}
	s.notices.Store(e.ID, t)
	issuer, _, _ := strings.Cut(strings.TrimPrefix(e.ID, noticePrefix), "/")
	last, _ := s.notice(noticePrefix + issuer)
	if last.at.After(t.at) {
		t.at = last.at
	}
	if last.arrived.After(t.arrived) {
		t.arrived = last.arrived
	}
	s.notices.Store(noticePrefix+issuer, t)
	s.epoch.Add(1)
}

func (s *Set) notice(id string) (noticeTime, bool) {
	value, _ := s.notices.Load(id)
	t, ok := value.(noticeTime)
	return t, ok
}

// Epoch grows with every notice, and is 0 while there has been none.
func (s *Set) Epoch() uint64 { return s.epoch.Load() }

// A Moment is when a look-up began.
type Moment struct {
	At time.Time
	// Local is set for a look-up by this process, which also has the Epoch of the time.
	Local bool
	Epoch uint64
}

// maxSkew is how far the clocks of two nodes may differ without an effect on a
// node's own look-ups.
const maxSkew = 5 * time.Minute

// Outdated reports whether a notice about one of subjects has come since a
// look-up began, and whether a hard one has. With no subjects, any notice from
// the issuer counts, as a soft one. It takes no lock.
func (s *Set) Outdated(issuer string, began Moment, subjects ...Subject) (outdated, hard bool) {
	since := func(id string) bool {
		t, ok := s.notice(id)
		if began.Local {
			return ok && t.epoch > began.Epoch && t.at.After(began.At.Add(-maxSkew))
		}
		return ok && !t.at.Before(began.At.Truncate(time.Microsecond))
	}
	id := issuerID(issuer)
	switch {
	case !since(id):
		return false, false
	case len(subjects) == 0:
		return true, false
	case slices.ContainsFunc(subjects, func(about Subject) bool { return since(noticeID(id, about, true)) }):
		return true, true
	}
	return slices.ContainsFunc(subjects, func(about Subject) bool { return since(noticeID(id, about, false)) }), false
}

// Prune drops the notices from before a time, here and in the store, and returns them.
func (s *Set) Prune(before time.Time) (old []Entry, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for id, e := range s.entries {
		if strings.HasPrefix(id, noticePrefix) && e.At.Before(before) {
			old = append(old, e)
		}
	}
	if old == nil {
		return nil, nil
	}
	if err := s.store.DeleteRevocations(context.Background(), old); err != nil {
		return nil, err
	}
	for _, e := range old {
		delete(s.entries, e.ID)
		s.notices.Delete(e.ID)
	}
	return old, nil
}
