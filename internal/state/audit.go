package state

import (
	"path/filepath"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/revocation"
	"github.com/tollgate-gateway/tollgate/internal/revocation/control"
	"github.com/tollgate-gateway/tollgate/internal/store/audit"
)

// AuditPath returns where the audit log is kept.
func (h *Handle) AuditPath() string { return filepath.Join(h.hub.dir, audit.File) }

// Audit adds an entry for something that changes neither a record nor a revocation.
func (h *Handle) Audit(e audit.Entry) { h.audit.Record(e) }

// startAudit has each change of a revocation logged and emitted.
func (h *Handle) startAudit() {
	h.audit = &audit.Recorder{Dir: h.hub.dir, OnEntry: h.logAuditEntry, Failed: func(err error) {
		h.jobs.log().Error("the audit log cannot be written", zap.Error(err))
	}}
	h.audit.Record() // shows a damaged log now, and not at the first revocation
	h.Revoked.Watch(h.onRevocations)
}

// These mark an entry for a change that another node has made.
const relayedOrigin, relayedDetail = "another node", "from another node"

// logAuditEntry copies an entry to the process's log, since a fleet's node may have no lasting disk.
// It leaves out what another node or the control plane has in its own.
func (h *Handle) logAuditEntry(e audit.Entry) {
	if !h.UsesRedis() || e.Origin == relayedOrigin || e.Detail == relayedDetail || e.Origin == control.Origin {
		return
	}
	h.jobs.log().Named("audit").Info(e.Kind,
		zap.String("license_id", e.License), zap.String("key_id", e.Key), zap.String("origin", e.Origin), zap.String("detail", e.Detail))
}

func (h *Handle) onRevocations(changes []revocation.Change) {
	entries := make([]audit.Entry, len(changes))
	for i, c := range changes {
		e := audit.Entry{Time: c.At, License: c.ID, Origin: c.Origin}
		if c.Relayed {
			e.Detail = relayedDetail
		}
		switch {
		case c.Suspension && c.Revoked:
			e.Kind = audit.Suspend
		case c.Suspension:
			e.Kind = audit.Unsuspend
		case c.Revoked:
			e.Kind = audit.Revoke
		default:
			e.Kind = audit.Restore
		}
		entries[i] = e
	}
	h.audit.Record(entries...)
	var own []Event
	for _, c := range changes {
		if c.Suspension {
			continue
		}
		var e Event = revocationEvent(c)
		h.hub.events.emit(e)
		if !c.Relayed {
			own = append(own, e)
		}
	}
	h.hub.events.postpone(own...) // the set is locked, and the fleet has yet to be told
}

var (
	stateBegins = map[control.State]string{control.Lockdown: audit.Lockdown, control.Killed: audit.Kill}
	stateEnds   = map[control.State]string{control.Lockdown: audit.LockdownEnd, control.Killed: audit.Revive}
)

func (h *Handle) auditControlState(from, to control.State, origin string, cause error) {
	if kind := stateEnds[from]; kind != "" {
		h.audit.Record(audit.Entry{Kind: kind, Origin: origin})
	}
	if kind := stateBegins[to]; kind != "" {
		e := audit.Entry{Kind: kind, Origin: origin}
		if cause != nil {
			e.Detail = cause.Error()
		}
		h.audit.Record(e)
	}
}
