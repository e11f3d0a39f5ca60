// Package migrate copies records, usage and revocations from an embedded store into a
// fleet's. Start from [Job.Run].
//
// Each row of the target remembers what it has from each store, and changes
// atomically. So a run can be repeated or interrupted at any point, and the usage
// of several stores adds up. The source keeps its data.
package migrate

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/revocation"
	"github.com/tollgate-gateway/tollgate/internal/store"
	"github.com/tollgate-gateway/tollgate/internal/store/bolt"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/internal/store/redis"
	"github.com/tollgate-gateway/tollgate/policy"
)

// A Target is the store of a fleet.
type Target interface {
	Update(ctx context.Context, changes []*ledger.Change)
	PutRevocations(ctx context.Context, entries []revocation.Entry) error
	Collection(name string) store.Collection
	// CheckFollowers returns why some node would ignore records, or nil.
	CheckFollowers(ctx context.Context) error
	// CheckSeats returns why some node could not read a record with seats, or nil.
	CheckSeats(ctx context.Context) error
}

// A Job is one store to move.
type Job struct {
	From *bolt.DB
	// Sealer has the fleet's secret. Without it the records stay, and go when the gateway joins the fleet.
	Sealer *store.Sealer
	// Expiry tells the holders of From that are dead, whose spare units may be lost.
	Expiry ledger.Expiry
	// InUse is set while a gateway counts in From, and so reports its uses to the external counter.
	InUse bool
	// Changed, if set, is called for each row that has gained something.
	Changed func(ledger.Key)
}

// A Report says what a run did. A row is one license on one meter.
type Report struct {
	// Moved is the rows that gained something, and Unchanged those that had it all.
	Moved     int `json:"rows_moved"`
	Unchanged int `json:"rows_unchanged"`
	// Units and Unaccounted are what this run added.
	Units       int64 `json:"units"`
	Unaccounted int64 `json:"unaccounted"`
	// Revoked is the store's revoked licenses, whether or not the target had them.
	Revoked int `json:"revoked"`
	// Records is the licenses that the vendor has made or changed, whether or not the target had them.
	Records int `json:"records"`
	// RecordsLeft is those that stay in the store, for want of the fleet's secret.
	RecordsLeft int `json:"records_left"`
	// Damaged names the rows that cannot be read in one of the stores.
	Damaged []string `json:"damaged,omitempty"`
}

// RunAt is [Job.Run] for a Redis that this process is not connected to.
func (j Job) RunAt(ctx context.Context, config redis.Config) (Report, error) {
	config.Timeout = 10 * time.Second // no request waits for these calls
	dialing, cancel := context.WithTimeout(ctx, config.Timeout)
	defer cancel()
	conn, err := redis.Dial(dialing, config)
	if err != nil {
		return Report{}, err
	}
	defer conn.Close()
	return j.Run(ctx, conn)
}

// Run moves all that to does not have yet. It goes on past damaged rows.
func (j Job) Run(ctx context.Context, to Target) (Report, error) {
	r := &run{Job: j, to: to}
	err := r.moveRevocations(ctx)
	if err == nil {
		err = r.moveRecords(ctx)
	}
	if err == nil {
		err = r.moveUsage(ctx)
	}
	if err != nil {
		err = fmt.Errorf("the move is incomplete, and is safe to run again: %w", err)
	}
	return r.Report, err
}

// A batch is small, since Redis serves no gateway while it takes one.
const batchRows, batchPeriods = 200, 2000

type run struct {
	Job
	Report
	to      Target
	storeID uint64
	// total is the source's usage that the target is known to have.
	total int64
	// nodesChecked is set once all of the fleet's nodes are known to read every row.
	nodesChecked bool

	batch   []*move
	periods int
}

// A move is one row's change.
type move struct {
	ledger.Change
	total      int64 // the source row's usage
	used, lost int64 // what the change adds
	released   bool  // the target is now to report uses that the source has not
	credited   bool  // the change adds grants, or ends some
}

func (r *run) moveRevocations(ctx context.Context) error {
	var entries []revocation.Entry
	err := r.From.Revocations(ctx, func(e revocation.Entry) {
		entries = append(entries, e)
		if e.Revoked && revocation.IsLicense(e.ID) {
			r.Revoked++
		}
	})
	if err != nil {
		return err
	}
	return r.to.PutRevocations(ctx, entries)
}

func (r *run) moveRecords(ctx context.Context) (err error) {
	records := record.Open(record.Config{Local: r.From.Local(record.Collection)})
	if !records.AnyManaged() {
		return nil
	}
	if err := r.to.CheckFollowers(ctx); err != nil {
		return err
	}
	if r.Sealer != nil {
		if err := r.checkSeats(ctx, records); err != nil {
			return err
		}
		r.Records, err = records.CopyTo(ctx, r.to.Collection(record.Collection), r.Sealer)
		return err
	}
	return records.Batches(ctx, func(batch []*record.Record) error {
		for _, kept := range batch {
			if kept.Managed() {
				r.RecordsLeft++
			}
		}
		return nil
	})
}

// checkSeats reads the records only if some node would be unable to read one with seats.
func (r *run) checkSeats(ctx context.Context, records *record.Store) error {
	refusal := r.to.CheckSeats(ctx)
	if refusal == nil {
		return nil
	}
	return records.Batches(ctx, func(batch []*record.Record) error {
		if slices.ContainsFunc(batch, (*record.Record).HasSetSeats) {
			return refusal
		}
		return nil
	})
}

func (r *run) moveUsage(ctx context.Context) (err error) {
	if r.storeID, err = r.From.ID(); err != nil {
		return err
	}
	err = r.From.Scan(ctx, "", 0, func(key ledger.Key, stored []byte, past []ledger.Past) error {
		if err := r.add(ctx, key, stored, past); err != nil {
			return err
		}
		if len(r.batch) < batchRows && r.periods < batchPeriods {
			return nil
		}
		return r.send(ctx)
	})
	if err == nil {
		err = r.send(ctx)
	}
	if err == nil {
		_, err = r.From.SwapSetting(movedSetting, strconv.FormatInt(r.total, 10))
	}
	return err
}

func (r *run) add(ctx context.Context, key ledger.Key, stored []byte, past []ledger.Past) error {
	from, err := ledger.Decode(stored)
	if err != nil {
		r.Damaged = append(r.Damaged, key.String())
		return nil
	}
	from.Reports = nil // the source goes on reporting its own usage
	if from.NeedsNewFormat() && !r.nodesChecked {
		if err := r.to.CheckFollowers(ctx); err != nil {
			return fmt.Errorf("some licenses have credits, overage or a moved billing day: %w", err)
		}
		r.nodesChecked = true
	}
	from.ExpireLeases(r.Expiry, time.Now().UnixMicro())
	past = append(past, from.Past...)
	m := &move{Change: ledger.Change{Key: key}, total: billed(key, from)}
	reporting := r.InUse && key.Meter == ledger.ExternalMeter
	if reporting {
		m.total -= from.Owed() // so that [Unmoved] asks for the last run
	}
	m.Apply = func(stored []byte) ([]byte, []ledger.Past, error) {
		row, err := ledger.Decode(stored)
		if err != nil {
			return nil, nil, err
		}
		withheld, credits := row.Withheld(), row.Statement().Balance
		m.used, m.lost = row.Import(r.storeID, from, past, reporting)
		m.credited = row.Statement().Balance != credits
		if key.Meter == ledger.ExternalMeter {
			m.released = !r.InUse && (m.used > 0 && from.Owed() > 0 || row.Withheld() < withheld)
			m.used, m.lost = 0, 0
		}
		return row.Encode(), row.Past, nil
	}
	r.batch = append(r.batch, m)
	r.periods += len(past)
	return nil
}

// billed leaves out the external meter, since the same requests are on a block's meter. It
// counts credits that were granted or withdrawn, so that those are not left behind either.
func billed(key ledger.Key, row *ledger.Row) int64 {
	if key.Meter == ledger.ExternalMeter {
		return 0
	}
	credits := row.Statement()
	return row.Used[policy.Total] + credits.Granted + credits.Withdrawn
}

func (r *run) send(ctx context.Context) error {
	changes := make([]*ledger.Change, len(r.batch))
	for i, m := range r.batch {
		changes[i] = &m.Change
	}
	r.to.Update(ctx, changes)
	for _, m := range r.batch {
		switch {
		case errors.Is(m.Err, ledger.ErrDamaged):
			r.Damaged = append(r.Damaged, m.Key.String())
			continue
		case m.Err != nil:
			return m.Err
		case m.used == 0 && m.lost == 0 && !m.released && !m.credited:
			r.Unchanged++
		default:
			r.Moved++
			r.Units += m.used
			r.Unaccounted += m.lost
			if r.Changed != nil {
				r.Changed(m.Key)
			}
		}
		r.total += m.total
	}
	r.batch, r.periods = nil, 0
	return nil
}

// movedSetting is the store's total usage that the latest whole run has covered.
const movedSetting = "usage moved"

// Unmoved returns the units in db that no whole run has covered. It reads every row.
func Unmoved(ctx context.Context, db *bolt.DB) (units int64, err error) {
	text, err := db.Setting(movedSetting)
	if err != nil {
		return 0, err
	}
	moved, _ := strconv.ParseInt(text, 10, 64) // 0 before the first run
	err = db.Scan(ctx, "", ledger.NoPast, func(key ledger.Key, stored []byte, _ []ledger.Past) error {
		if row, err := ledger.Decode(stored); err == nil {
			units += billed(key, row)
		}
		return nil
	})
	return max(units-moved, 0), err
}
