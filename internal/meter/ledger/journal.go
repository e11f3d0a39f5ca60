package ledger

import (
	"encoding/binary"
	"hash/crc32"
	"slices"
)

// Progress is how far a node has come under a claim that its row already holds.
// Appending it to a [Journal] costs a small part of what replacing the row does.
type Progress struct {
	Key Key
	// Holder has running totals, and the Seen of the stored claim that it builds on.
	Holder Holder
}

// A Journal keeps pages of progress. Whoever opens it next brings the rows up to
// date with [Row.Replay].
type Journal interface {
	// Append stores pages in one step. With restart, they replace all earlier ones.
	Append(pages []Page, restart bool) error
}

// A Page is pageFormat, a run of [Progress], and a CRC-32.
type Page []byte

const (
	pageFormat = 1
	// pageSize is the length at which a page is full. A store finds room for
	// many small values more easily than for one large one.
	pageSize = 30 << 10
)

// Pages collects progress. The zero value is empty.
type Pages struct {
	full []Page
	open codec
}

// Add copies p to the last page.
func (ps *Pages) Add(p *Progress) {
	if ps.open.data == nil {
		ps.open.data = append(make([]byte, 0, pageSize+pageSize/16), pageFormat)
	}
	if p.fields(&ps.open); len(ps.open.data) >= pageSize {
		ps.Finish()
	}
}

// Finish closes the last page, and returns all.
func (ps *Pages) Finish() []Page {
	if data := ps.open.data; data != nil {
		ps.full, ps.open.data = append(ps.full, binary.BigEndian.AppendUint32(data, crc32.ChecksumIEEE(data))), nil
	}
	return ps.full
}

func (p *Progress) fields(c *codec) {
	text(c, &p.Key.License)
	text(c, &p.Key.Meter)
	p.Holder.fields(c)
}

// Check reports whether the page is whole, and of a known format.
func (page Page) Check() error {
	_, err := unwrap(page, pageFormat)
	return err
}

// Read visits the page's progress in the order in which it was added.
func (page Page) Read(visit func(Progress)) error {
	body, err := unwrap(page, pageFormat)
	c := codec{data: body, reading: true}
	for err == nil && len(c.data) > 0 {
		var p Progress
		if p.fields(&c); c.failed {
			err = ErrDamaged
		} else {
			visit(p)
		}
	}
	return err
}

// Replay records the usage in c that is new. It does nothing with progress that
// the row has overtaken, so a journal can be read any number of times.
func (r *Row) Replay(c Holder) {
	i := slices.IndexFunc(r.Holders, func(o Holder) bool { return o.Node == c.Node && o.Epoch == c.Epoch })
	if i < 0 {
		return
	}
	stored := &r.Holders[i]
	if stored.Seen == c.Seen {
		stored.Hits = c.Hits
	}
	for _, l := range c.Leases {
		if j := slices.IndexFunc(stored.Leases, func(o Lease) bool { return o.Hour == l.Hour && o.Used < l.Used }); j >= 0 {
			old := &stored.Leases[j]
			r.Record(l.Hour, l.Used-old.Used)
			old.Used, old.Ceiling = l.Used, max(old.Ceiling, l.Used)
		}
	}
}
