package record

import (
	"cmp"
	"encoding/binary"
	"maps"
	"math"
	"slices"
	"strings"
	"time"
	"unsafe"

	"golang.org/x/text/cases"
	"golang.org/x/text/unicode/norm"
)

// A Summary is the part of a record that a list filters by. It is stored beside
// the record, so that a search of a million decodes none. Its texts are valid
// only during the visit.
type Summary struct {
	// Cursor is its place in the list, which has the newest first.
	Cursor string
	ID     string
	// Expires is in Unix seconds, and 0 for never.
	Expires         int64
	Source, Product string
	// Entitlements is as [verify.Entitlements.String] gives it.
	Entitlements string
	// Quota is the license's own, or "".
	Quota    string
	CycleDay int
	// Text has the email address, the name, the labels and Stripe's ids, as [Fold] gives them.
	Text string

	barred State
}

// State is that of the license at now, in Unix seconds, leaving out its revocation.
func (s *Summary) State(now int64) State {
	if s.barred == Active && s.Expires != 0 && now >= s.Expires {
		return Expired
	}
	return s.barred
}

// Fold returns text in the form in which searches compare it.
func Fold(text string) string { return norm.NFKC.String(cases.Fold().String(text)) }

// Summary returns that of r.
func (r *Record) Summary() Summary {
	lic := r.License()
	s := Summary{
		Cursor: r.cursor(), ID: r.ID, Source: lic.Source, Product: lic.Product, Entitlements: lic.Entitlements.String(),
		CycleDay: r.CycleDayFor(lic), barred: cmp.Or(r.IssuerRefusal(), Active),
	}
	if !lic.ExpiresAt.IsZero() && !lic.ValidPastExpiry {
		s.Expires = max(lic.ExpiresAt.Unix(), 1)
	}
	if lic.Limits != nil {
		s.Quota = lic.Limits.Quota
	}
	if r.Suspended() && s.barred != Revoked {
		s.barred = Suspended
	}
	lines := []string{r.Email, r.Name}
	for _, name := range slices.Sorted(maps.Keys(r.Labels)) {
		lines = append(lines, name+"="+r.Labels[name])
	}
	s.Text = Fold(strings.Join(lines, "\n") + r.Billing.summaryLine())
	return s
}

const cursorTimeSize = 8

func (r *Record) cursor() string {
	return string(binary.BigEndian.AppendUint64(nil, uint64(math.MaxInt64-r.Created.UnixMicro()))) + r.ID
}

// storedStates gives the byte that stands for each state.
var storedStates = []State{Active, Expired, Suspended, Revoked}

func (s *Summary) texts() [5]*string {
	return [...]*string{&s.Source, &s.Product, &s.Entitlements, &s.Quota, &s.Text}
}

const summaryHeadSize = 3

func (s *Summary) encode() []byte {
	out := []byte{format, byte(max(slices.Index(storedStates, s.barred), 0)), byte(s.CycleDay)}
	out = binary.AppendUvarint(out, uint64(s.Expires))
	for _, text := range s.texts() {
		out = append(binary.AppendUvarint(out, uint64(len(*text))), *text...)
	}
	return out
}

// decode copies nothing.
func (s *Summary) decode(cursor, value []byte) error {
	if len(cursor) <= cursorTimeSize || len(value) <= summaryHeadSize || value[0] != format || int(value[1]) >= len(storedStates) {
		return formatError(value, format)
	}
	s.Cursor = unsafe.String(&cursor[0], len(cursor))
	s.ID = s.Cursor[cursorTimeSize:]
	s.barred, s.CycleDay = storedStates[value[1]], int(value[2])
	expires, n := binary.Uvarint(value[summaryHeadSize:])
	s.Expires = int64(expires)
	rest := value[summaryHeadSize+max(n, 0):]
	for _, text := range s.texts() {
		size, n := binary.Uvarint(rest)
		if n <= 0 || size > uint64(len(rest)-n) {
			return errDamaged
		}
		*text = unsafe.String(unsafe.SliceData(rest[n:]), size)
		rest = rest[n+int(size):]
	}
	return nil
}

// ExpiresWithin reports whether an active license expires within span of now.
func (s *Summary) ExpiresWithin(span time.Duration, now int64) bool {
	return s.Expires > now && s.Expires-now <= int64(span/time.Second)
}
