package state

import (
	"cmp"
	"slices"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/revocation/control"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
)

// Status is the state of a hub, for an operator. It holds no key and no secret.
type Status struct {
	// NotReady is the reason that [Hub.Ready] gives, or "".
	NotReady string `json:"not_ready,omitempty"`
	// Issuers has each license server once, by name. Offline sources have no entry.
	Issuers []IssuerStatus `json:"issuers"`
	Cache   CacheStatus    `json:"cache"`
	Store   StoreStatus    `json:"store"`
	// Redis and ControlPlane are nil where none is configured.
	Redis        *RedisStatus    `json:"redis,omitempty"`
	ControlPlane *control.Status `json:"control_plane,omitempty"`
	// Outboxes has one entry for each `notify`, in the order of the configuration.
	Outboxes []OutboxStatus `json:"outboxes,omitempty"`
	// Stripe has one entry for each `stripe` block.
	Stripe []BillingStatus `json:"stripe,omitempty"`
	// ClockBehindSeconds is [Handle.ClockBehind].
	ClockBehindSeconds int64 `json:"clock_behind_seconds,omitempty"`

	ActiveLicenses  int `json:"active_licenses"`
	RevokedLicenses int `json:"revoked_licenses"`
	OpenStreams     int `json:"open_streams"`
}

// IssuerStatus is how a license server has fared. Its fields are those of the
// online package's Health.
type IssuerStatus struct {
	Issuer     string    `json:"issuer"`
	Down       bool      `json:"down"`
	Since      time.Time `json:"down_since,omitzero"`
	LastError  string    `json:"last_error,omitempty"`
	LastAnswer time.Time `json:"last_answer,omitzero"`
}

// CacheStatus describes the keys in memory.
type CacheStatus struct {
	Bytes  int64 `json:"bytes"`
	Hits   int64 `json:"hits"`
	Misses int64 `json:"misses"`
}

// StoreStatus describes the data directory, and the latest write of usage to it or to Redis.
type StoreStatus struct {
	Dir   string `json:"data_dir"`
	Up    bool   `json:"up"`
	Error string `json:"error,omitempty"`
}

// RedisStatus describes the gateway's place in its fleet.
type RedisStatus struct {
	Up    bool   `json:"up"`
	Error string `json:"error,omitempty"`
	Nodes int    `json:"nodes"`
	// MismatchedSecrets counts the nodes that have another secret.
	MismatchedSecrets int `json:"nodes_with_another_secret"`
	// Outdated counts the nodes that ignore license records, as those of an older release do.
	Outdated int            `json:"nodes_without_records"`
	Records  *record.Status `json:"records,omitempty"`
}

// OutboxStatus describes the notifications for one endpoint.
type OutboxStatus struct {
	// Endpoint is the URL's scheme and host, and a short hash in place of the rest, which may be secret.
	Endpoint string `json:"endpoint"`
	// Waiting counts the messages that are not yet delivered, of at most Limit.
	Waiting int `json:"waiting"`
	Limit   int `json:"limit"`
	// Oldest is when the oldest of them was queued.
	Oldest time.Time `json:"oldest,omitzero"`
	// Dropped counts the messages that will never be delivered.
	Dropped int `json:"dropped"`
	// LastError is why this node's latest attempt failed. It is "" after a delivery.
	LastError string `json:"last_error,omitempty"`
	// LastDelivery is this node's latest, since it started.
	LastDelivery time.Time `json:"last_delivery,omitzero"`
	// Disabled is set once the endpoint has answered 410 Gone.
	Disabled bool `json:"disabled,omitempty"`
}

// Status reports what the hub already knows, and calls no server.
func (h *Handle) Status() Status {
	memory := h.hub.Memory
	s := Status{
		Issuers:        h.hub.issuers.status(),
		Cache:          CacheStatus{Bytes: memory.Bytes(), Hits: memory.Positive.Hits(), Misses: memory.Positive.Misses()},
		Store:          StoreStatus{Dir: h.hub.dir, Up: true},
		Redis:          h.peers().status(),
		Outboxes:       h.notifier().Status(),
		Stripe:         h.billingStatus(),
		ActiveLicenses: h.Meter().Active(), RevokedLicenses: h.Revoked.Len(), OpenStreams: h.Streams.Len(),
	}
	s.ClockBehindSeconds = int64(h.ClockBehind() / time.Second)
	if err := h.hub.Ready(); err != nil {
		s.NotReady = err.Error()
	}
	if err := h.health.failure(); err != nil {
		s.Store.Up, s.Store.Error = false, err.Error()
	}
	if client := h.hub.control.client.Load(); client != nil {
		s.ControlPlane = new(client.Status())
	}
	return s
}

// status merges the sources of one issuer, which is down if it is for any of them.
func (is *issuers) status() []IssuerStatus {
	all := []IssuerStatus{}
	for src := range is.sources.all {
		next := IssuerStatus(src.Health())
		i := slices.IndexFunc(all, func(s IssuerStatus) bool { return s.Issuer == next.Issuer })
		if i < 0 {
			all = append(all, next)
			continue
		}
		kept := &all[i]
		if next.Down && (!kept.Down || next.Since.Before(kept.Since)) {
			*kept, next = next, *kept
		}
		kept.LastError = cmp.Or(kept.LastError, next.LastError)
		if next.LastAnswer.After(kept.LastAnswer) {
			kept.LastAnswer = next.LastAnswer
		}
	}
	slices.SortFunc(all, func(a, b IssuerStatus) int { return cmp.Compare(a.Issuer, b.Issuer) })
	return all
}
