package state

import (
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"math"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/store"
	"github.com/tollgate-gateway/tollgate/internal/store/audit"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
)

// sightingsPerSecond bounds the licenses whose use is stored each second, and so what that costs requests.
const sightingsPerSecond = 500

func (h *Handle) openRecords() {
	h.Records = record.Open(record.Config{
		Local: h.db.Local(record.Collection), Activity: h.db.Local(record.ActivityCollection), OnChange: h.onRecords, Log: h.jobs.log,
	})
	h.jobs.every(time.Second, "storing which keys are in use", func() error {
		return h.Records.Flush(context.WithoutCancel(h.jobs.ctx), sightingsPerSecond)
	})
	h.jobs.every(time.Second, "erasing forgotten data", h.Records.EraseForgotten)
	h.jobs.every(time.Second, "checking that all nodes obey the licenses' records", h.checkFollowers)
	h.jobs.every(time.Hour, "comparing license records", func() error {
		h.Records.Audit()
		return nil
	})
}

// checkFollowers is for records that came before a node of an earlier release did, or with a gateway that joined.
func (h *Handle) checkFollowers() error {
	if f := h.fleet(); f != nil && f.Outdated() > 0 && h.Records.AnyManaged() {
		return errors.New("SOME NODES IGNORE THE LICENSES' RECORDS, since they run an older release or their Redis account lacks a command; " +
			"they serve suspended licenses and revoked keys, and refuse the registry's keys, until they are upgraded or stopped")
	}
	return nil
}

// flushSightings reports nothing, since later requests show the same again.
func (h *Handle) flushSightings() { _ = h.Records.Flush(context.Background(), math.MaxInt) }

func (h *Handle) closeRecords() {
	h.flushSightings()
	h.Records.Close()
	if err := h.Records.EraseForgotten(); err != nil {
		h.jobs.log().Error("forgotten data is still in the store's free pages; run `license forget` again", zap.Error(err))
	}
}

// Records returns the store of license records. It is only for a caller that has entered the hub.
func (h *Hub) Records() *record.Store { return h.ready.Load().Records }

// HasRecord reports whether this node has a record of the license.
func (h *Handle) HasRecord(ctx context.Context, id string) bool {
	records, _ := h.Records.GetAll(ctx, []string{id})
	return len(records) > 0 && records[0] != nil
}

// Sealer returns what seals the values that this node gives its fleet.
func (h *Handle) Sealer() *store.Sealer { return h.current.Load().sealer }

const secretSetting = "secret's id"

// onSecret is called when settings take effect. previous is nil at the start.
func (h *Handle) onSecret(previous *store.Sealer) {
	ids := h.Sealer().SecretIDs()
	if previous != nil && slices.Equal(previous.SecretIDs(), ids) {
		return
	}
	h.Records.Resync()
	id := hex.EncodeToString([]byte(ids[0]))
	// A disk that refuses the write is reported by those that matter more.
	if last, _ := h.db.SwapSetting(secretSetting, id); last != "" && last != id {
		h.jobs.log().Warn("the secret has changed since this data directory was last used. Its licenses and keys still work, but each issuer "+
			"is asked afresh and browsers ask for their keys again; if that is a mistake, put the old secret back", zap.String("data_dir", h.hub.dir))
	}
}

// onRecords logs each change, and emits those that were asked of this node.
func (h *Handle) onRecords(changes []record.Change, origin string) {
	var entries []audit.Entry
	var events []Event
	for _, c := range changes {
		made := auditEntries(c)
		for i := range made {
			made[i].License, made[i].Origin = c.After.ID, origin
			if origin == "" {
				made[i].Origin = relayedOrigin
			}
		}
		entries = append(entries, made...)
		if origin != "" && made != nil && !c.Imported {
			events = append(events, recordEvent{c, origin, time.Now()})
		}
	}
	if entries != nil {
		h.audit.Record(entries...)
	}
	if origin != "" && h.fleet() != nil {
		h.current.Load().warnOfOwnSecret()
	}
	for _, e := range events {
		h.hub.events.emit(e)
	}
	h.notifier().Queue(events...)
	h.notifier().RecordsChanged(changes)
}

// auditEntries gives the values of terms, but only the names of other fields, since a log cannot forget.
func auditEntries(c record.Change) (entries []audit.Entry) {
	changed, forgot := c.Fields(), false
	if slices.Contains(changed, record.Forgotten) && !c.Created() {
		entries, forgot = append(entries, audit.Entry{Kind: audit.Forget}), true
	}
	var details []string
	for _, field := range changed {
		switch value := c.After.Value(field); field {
		case record.Forgotten:
		case record.SuspensionField:
			if value == nil {
				entries = append(entries, audit.Entry{Kind: audit.Unsuspend})
			} else if !forgot || c.Before.Suspension == nil {
				entries = append(entries, audit.Entry{Kind: audit.Suspend})
			}
		case record.BillingField:
			details = append(details, describeBilling(c.After.Billing))
		case record.Email, record.Name, record.Labels:
			if !forgot || value != nil {
				details = append(details, string(field))
			}
		default:
			details = append(details, string(field)+"="+describeTerm(value))
		}
	}
	if c.Created() {
		entries = slices.Insert(entries, 0, audit.Entry{Kind: audit.Create, Detail: strings.Join(details, " ")})
	} else if details != nil {
		entries = append(entries, audit.Entry{Kind: audit.Set, Detail: strings.Join(details, " ")})
	}
	added, revoked := c.Keys()
	for _, k := range added {
		entries = append(entries, audit.Entry{Kind: audit.KeyAdd, Key: k.ID})
	}
	for _, k := range revoked {
		entries = append(entries, audit.Entry{Kind: audit.KeyRevoke, Key: k.ID, Detail: "from " + k.Ends.UTC().Format(time.RFC3339)})
	}
	return entries
}

// describeBilling gives what decides a verdict.
func describeBilling(b *record.Billing) string {
	if b == nil {
		return "billing=unset"
	}
	parts := []string{cmp.Or(b.Subscription, b.Payment), b.Status, strings.Join(b.Entitlements, ",")}
	if !b.Ends.IsZero() {
		parts = append(parts, "ends "+b.Ends.Format(time.RFC3339))
	}
	for _, hold := range b.Holds {
		if hold.Waived {
			parts = append(parts, "waived "+string(hold.Reason))
		} else {
			parts = append(parts, "held "+string(hold.Reason))
		}
	}
	return "billing=" + strconv.Quote(strings.Join(slices.DeleteFunc(parts, func(part string) bool { return part == "" }), "; "))
}

func describeTerm(value []byte) string {
	switch string(value) {
	case "":
		return "unset"
	case `"0001-01-01T00:00:00Z"`:
		return "never"
	}
	return string(value)
}

// A recordEvent is a change that the vendor has asked of this node.
type recordEvent struct {
	record.Change
	origin string
	at     time.Time
}

func (recordEvent) Mark() store.Mark { return store.Mark{} }

func (e recordEvent) Describe() (string, map[string]any) {
	data := map[string]any{"license_id": e.After.ID, "origin": e.origin, "at": e.at.UTC().Format(time.RFC3339)}
	if e.Created() {
		return Created, data
	}
	changed := []string{}
	for _, field := range e.Fields() {
		changed = append(changed, string(field))
	}
	if added, revoked := e.Keys(); added != nil || revoked != nil {
		changed = append(changed, "keys")
	}
	data["changed"] = changed
	return Changed, data
}

// ownSecretWarning returns what warns, once, that a fleet's records depend on a secret that only this node has.
func ownSecretWarning(settings *Settings) func() {
	return sync.OnceFunc(func() {
		if settings.Secret == nil {
			settings.Log.Warn("the customers in Redis are sealed with the secret in this node's data directory, so no other node can read them, " +
				"and nor could this one after the loss of its disk; give the text of that file to all nodes as `secret`")
		}
	})
}
