package books

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math"
	"os"
	"slices"

	"github.com/tollgate-gateway/tollgate/internal/meter"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/store/audit"
	"github.com/tollgate-gateway/tollgate/internal/store/bolt"
	"github.com/tollgate-gateway/tollgate/internal/util/atomicfile"
	"github.com/tollgate-gateway/tollgate/internal/util/usd"
	"github.com/tollgate-gateway/tollgate/policy"
)

const (
	journalName = "holds.journal"
	// compactAfter is how many bytes the journal grows between compactions.
	compactAfter = 1 << 20
)

// A header is the journal's first line. Node names the run's leases.
type header struct {
	Version int    `json:"v"`
	Node    uint64 `json:"node"`
}

// A record is a later line: all about one hold. The last for an ID counts.
type record struct {
	ID        uint64     `json:"id"`
	Sponsor   string     `json:"sponsor"`
	License   string     `json:"license"`
	Meter     string     `json:"meter,omitempty"`
	MaxCost   usd.Amount `json:"worst_usd"`
	SponsorAt place      `json:"sponsor_at"`
	LicenseAt place      `json:"license_at"`
	Settled   bool       `json:"settled,omitempty"`
	Cost      usd.Amount `json:"cost_usd,omitempty"`
	// Audited is set once a recovery has put the call in the audit log.
	Audited bool `json:"audited,omitempty"`

	// These came with version 2. The last four are of a settlement.
	Model     string        `json:"model,omitempty"`
	Markup    policy.Markup `json:"markup,omitempty"`
	Key       string        `json:"key,omitempty"`
	Estimated bool          `json:"estimated,omitempty"`
	Counts    audit.Counts  `json:"counts,omitzero"`
	AuditSeq  uint64        `json:"audit_seq,omitempty"`
}

// cost is the worst case until the hold has settled.
func (r record) cost() usd.Amount {
	if r.Settled {
		return r.Cost
	}
	return r.MaxCost
}

func (r record) charge() usd.Amount { return min(charge(r.cost(), r.Markup), usd.Max) }

// A place is a [meter.LeasePosition] as it is stored.
type place struct {
	Epoch uint64      `json:"epoch"`
	Hour  ledger.Hour `json:"hour"`
	Used  int64       `json:"used"`
}

func (r record) entry(kind, detail string) audit.Entry {
	e := audit.Entry{
		Kind: kind, Sponsor: r.Sponsor, License: r.License, Key: r.Key, Model: r.Model, Detail: detail,
		Cost: r.cost(), Counts: r.Counts, Month: r.LicenseAt.Hour.Time().Format(audit.MonthLayout),
	}
	if r.charge() != e.Cost {
		e.Charge = r.charge()
	}
	return e
}

func (r record) usedEntry() audit.Entry {
	if r.Estimated {
		return r.entry(audit.KeyUsed, "estimated")
	}
	return r.entry(audit.KeyUsed, "")
}

func (r record) expiredEntry(node uint64) audit.Entry {
	return r.entry(audit.HoldExpired, fmt.Sprintf("estimated: the vault stopped during the call, so hold %x-%d is charged its worst case", node, r.ID))
}

// A journal is the write-ahead log of holds. Appends are not synced, which is
// enough to survive a crash of the process.
type journal struct {
	path            string
	node            uint64
	file            *os.File
	size, compactAt int64
}

// append overwrites what a failed write has left, which has no line end.
func (j *journal) append(r record) error {
	line, err := json.Marshal(r)
	if err != nil {
		return err
	}
	if _, err := j.file.WriteAt(append(line, '\n'), j.size); err != nil {
		j.compactAt = min(j.compactAt, j.size) // forces a rewrite, which restores the record
		return err
	}
	j.size += int64(len(line)) + 1
	return nil
}

func (j *journal) needsCompaction() bool { return j.size >= j.compactAt }
func (j *journal) deferCompaction()      { j.compactAt = j.size + compactAfter }

// rewrite replaces the journal atomically.
func (j *journal) rewrite(records []record) error {
	var data bytes.Buffer
	lines := json.NewEncoder(&data)
	err := lines.Encode(header{journalVersion, j.node})
	for _, r := range records {
		err = errors.Join(err, lines.Encode(r))
	}
	if err != nil {
		return err
	}
	file, err := os.OpenFile(j.path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = file.Write(data.Bytes())
	if err = errors.Join(err, file.Sync()); err == nil {
		err = atomicfile.Replace(j.path, file.Name())
	}
	if err != nil {
		return errors.Join(err, file.Close())
	}
	if j.file != nil {
		_ = j.file.Close() // it has been replaced
	}
	j.file, j.size = file, int64(data.Len())
	j.deferCompaction()
	return nil
}

// close removes the journal if the store has all that it says.
func (j *journal) close(stored bool) error {
	if err := j.file.Close(); err != nil || !stored {
		return err
	}
	return os.Remove(j.path)
}

// parseJournal reads up to an unfinished end, and returns the size before it.
func parseJournal(data []byte) (node uint64, records map[uint64]record, size int64, err error) {
	if i := bytes.IndexByte(data, 0); i >= 0 { // a power cut leaves zeros for what was not synced
		data = data[:i]
	}
	data = data[:bytes.LastIndexByte(data, '\n')+1]
	first, rest, _ := bytes.Cut(data, []byte("\n"))
	var h header
	if err := json.Unmarshal(first, &h); h.Version > journalVersion {
		return 0, nil, 0, fmt.Errorf("%w; upgrade Tollgate", bolt.ErrNewer)
	} else if err != nil || h.Version < 1 {
		return 0, nil, 0, damagedAt(1)
	}
	records = map[uint64]record{}
	for i, line := range slices.Collect(bytes.Lines(rest)) {
		var r record
		if err := json.Unmarshal(line, &r); err != nil || r.ID == 0 {
			return 0, nil, 0, damagedAt(i + 2)
		}
		records[r.ID] = r
	}
	return h.Node, records, int64(len(data)), nil
}

func damagedAt(line int) error {
	return fmt.Errorf("line %d: %w; move the file away to count all that the last run had in reserve as spent", line, bolt.ErrDamaged)
}

// recoverFrom settles the run that left a journal at path. Each step is idempotent.
func (b *Books) recoverFrom(ctx context.Context, path string, rows ledger.Store) error {
	data, err := os.ReadFile(path)
	if errors.Is(err, os.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	node, records, size, err := parseJournal(data)
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	debts := map[ledger.Key][]meter.Debt{}
	for _, r := range records {
		owe := func(key ledger.Key, at place, amount usd.Amount) {
			debts[key] = append(debts[key], meter.Debt{Position: meter.LeasePosition(at), Committed: r.Settled, Units: int64(amount)})
		}
		owe(sponsorKey(r.Sponsor), r.SponsorAt, r.cost())
		owe(licenseKey(r.License, r.Meter), r.LicenseAt, r.charge())
	}
	if err := meter.Reclaim(ctx, rows, node, debts); err != nil {
		return fmt.Errorf("settling the holds of the last run: %w", err)
	}
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	defer file.Close()
	if err := file.Truncate(size); err != nil {
		return err
	}
	return b.auditRecovered(&journal{file: file, size: size, node: node}, records)
}

// auditRecovered adds the calls that the audit log lacks: first those whose entries
// were lost, in their order, so that a recovery that runs again finds them there.
func (b *Books) auditRecovered(old *journal, records map[uint64]record) error {
	if b.config.Audit == nil {
		return nil
	}
	audited := b.config.Audit.LastSeq()
	for _, r := range slices.SortedFunc(maps.Values(records), func(a, b record) int {
		return cmp.Or(cmp.Compare(cmp.Or(a.AuditSeq, math.MaxUint64), cmp.Or(b.AuditSeq, math.MaxUint64)), cmp.Compare(a.ID, b.ID))
	}) {
		switch {
		case r.Audited || r.Settled && r.AuditSeq <= audited:
			continue
		case r.Settled:
			b.appendAudit(r.usedEntry())
		default:
			b.appendAudit(r.expiredEntry(old.node))
		}
		r.Audited = true
		if err := old.append(r); err != nil {
			return err
		}
	}
	return nil
}
