package control

import (
	"cmp"
	"crypto/ed25519"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/hex"
	"encoding/json"
	"errors"
	"maps"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/google/uuid"

	"github.com/tollgate-gateway/tollgate/internal/revocation"
	"github.com/tollgate-gateway/tollgate/internal/util/intake"
)

const (
	maxHeartbeat  = 4 << 10
	maxRevocation = 16 << 20
	// pageSize is the most changes in one response.
	pageSize    = 10_000
	maxSidecars = 10_000
	killSetting = "kill switch"
)

// ServerConfig configures a [Server].
type ServerConfig struct {
	Store  Store
	Key    ed25519.PrivateKey
	Tokens Tokens
	// UnauthenticatedHeartbeats answers a heartbeat that has no Authorization
	// header, as VAC's own sidecar sends it.
	UnauthenticatedHeartbeats bool
	// Record is called for each revocation, restore, kill and revival that changes
	// something, with who asked.
	Record func(action, id, origin string)
}

// A Server is the control plane's HTTP API.
type Server struct {
	http.Handler
	config  ServerConfig
	revoked *revocation.Set

	mu sync.Mutex
	// log is ordered by time, which rises strictly and so serves as the cursor.
	log      []revocation.Entry
	killed   bool
	sidecars map[string]sidecar
}

type sidecar struct {
	ID            string `json:"sidecar_id"`
	SessionKeyPub string `json:"session_key_pub"`
	LastHeartbeat int64  `json:"last_heartbeat"`
}

// NewServer returns the server whose state is in config.Store.
func NewServer(config ServerConfig) (*Server, error) {
	revoked, loadErr := revocation.Load(config.Store)
	kill, killErr := config.Store.Setting(killSetting)
	if err := errors.Join(loadErr, killErr); err != nil {
		return nil, err
	}
	s := &Server{config: config, revoked: revoked, log: revoked.Entries(), killed: kill != "" && kill != "off", sidecars: map[string]sidecar{}}
	slices.SortFunc(s.log, func(a, b revocation.Entry) int { return a.At.Compare(b.At) })
	mux := http.NewServeMux()
	mux.Handle("POST /heartbeat", s.authorize(false, s.heartbeat))
	mux.Handle("POST /revoke", s.authorize(true, s.change(true)))
	mux.Handle("POST /restore", s.authorize(true, s.change(false)))
	mux.Handle("POST /kill", s.authorize(true, s.setKill("kill", "on")))
	mux.Handle("POST /revive", s.authorize(true, s.setKill("revive", "off")))
	mux.Handle("GET /sidecars", s.authorize(true, s.listSidecars))
	s.Handler = mux
	return s, nil
}

func (s *Server) authorize(adminOnly bool, next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
		hash := sha256.Sum256([]byte(token))
		is := func(want [sha256.Size]byte) bool {
			return strings.EqualFold(scheme, "Bearer") && subtle.ConstantTimeCompare(hash[:], want[:]) == 1
		}
		switch admin, gateway := is(s.config.Tokens.Admin), is(s.config.Tokens.Gateway); {
		case admin, gateway && !adminOnly:
			next(w, r)
		case !adminOnly && s.config.UnauthenticatedHeartbeats && r.Header.Get("Authorization") == "":
			next(w, r)
		case gateway:
			http.Error(w, "a gateway's token can only send heartbeats; use the admin token", http.StatusForbidden)
		default:
			w.Header().Set("WWW-Authenticate", `Bearer realm="control plane"`)
			http.Error(w, "send a token as 'Authorization: Bearer <token>'", http.StatusUnauthorized)
		}
	}
}

func (s *Server) heartbeat(w http.ResponseWriter, r *http.Request) {
	var beat heartbeat
	if json.NewDecoder(http.MaxBytesReader(w, r.Body, maxHeartbeat)).Decode(&beat) != nil || uuid.Validate(beat.SidecarID) != nil || len(beat.SessionKeyPub) > 64 {
		http.Error(w, "want JSON with sidecar_id as a UUID, session_key_pub and timestamp", http.StatusBadRequest)
		return
	}
	body, _ := json.Marshal(s.respond(beat)) // plain types
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set(signatureHeader, sign(s.config.Key, body))
	_, _ = w.Write(body) // the gateway counts a miss
}

func (s *Server) respond(beat heartbeat) response {
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, known := s.sidecars[beat.SidecarID]; !known && len(s.sidecars) >= maxSidecars {
		oldest := slices.MinFunc(slices.Collect(maps.Values(s.sidecars)), func(a, b sidecar) int { return cmp.Compare(a.LastHeartbeat, b.LastHeartbeat) })
		delete(s.sidecars, oldest.ID)
	}
	s.sidecars[beat.SidecarID] = sidecar{beat.SidecarID, beat.SessionKeyPub, time.Now().Unix()}
	a := response{Healthy: new(!s.killed), Nonce: beat.Nonce, Since: beat.Since}
	switch {
	case beat.Since != nil:
		a.Cursor = *beat.Since
		if a.Cursor > s.last().UnixMicro() { // this store was restored from a backup
			a.Cursor = 0
		}
		from, _ := slices.BinarySearchFunc(s.log, a.Cursor+1, func(e revocation.Entry, at int64) int { return cmp.Compare(e.At.UnixMicro(), at) })
		to := min(from+pageSize, len(s.log))
		a.Changes, a.More = s.log[from:to], to < len(s.log)
		if from < to {
			a.Cursor = s.log[to-1].At.UnixMicro()
		}
	case !s.killed:
		for _, e := range s.revoked.Entries() {
			if hash, err := hex.DecodeString(e.ID); e.Revoked && err == nil && len(hash) == sha256.Size {
				a.RevokedTokenIDs = append(a.RevokedTokenIDs, [sha256.Size]byte(hash))
			}
		}
	}
	return a
}

func (s *Server) last() time.Time {
	if len(s.log) == 0 {
		return time.Unix(0, 0)
	}
	return s.log[len(s.log)-1].At
}

// A change is the body of /revoke and /restore.
type change struct {
	TokenID    *string  `json:"token_id"`
	LicenseID  *string  `json:"license_id"`
	LicenseIDs []string `json:"license_ids"`
	// Exact takes each id as whole, even one that looks like part of a UUID.
	Exact bool `json:"exact"`
}

var errNoChange = errors.New("want JSON of at most 16 MiB with token_id, license_id or license_ids")

func readChange(w http.ResponseWriter, r *http.Request) (c change, err error) {
	in := json.NewDecoder(intake.LimitLists(http.MaxBytesReader(w, r.Body, maxRevocation), revocation.MaxIDs))
	switch err := in.Decode(&c); {
	case errors.Is(err, intake.ErrLongList):
		return c, revocation.ErrTooMany
	case err != nil:
		return c, errNoChange
	case in.More():
		return c, errors.New("want one JSON object; list several ids in license_ids")
	}
	return c, nil
}

func (c change) ids() ([]string, error) {
	ids := c.LicenseIDs
	if c.LicenseID != nil {
		ids = append(ids, *c.LicenseID)
	}
	if c.TokenID != nil {
		if raw, err := hex.DecodeString(revocation.Canonical(*c.TokenID)); err != nil || len(raw) != sha256.Size {
			return nil, errors.New("token_id must be 64 hex digits, or a Biscuit's revocation id; send any other id as license_id")
		}
		ids = append(ids, *c.TokenID)
	}
	if len(ids) == 0 {
		return nil, errNoChange
	}
	return revocation.ParseIDs(ids)
}

// readIDs returns each id of the request once.
func (s *Server) readIDs(w http.ResponseWriter, r *http.Request, revoking bool) ([]string, error) {
	c, err := readChange(w, r)
	if err != nil {
		return nil, err
	}
	ids, err := c.ids()
	if err == nil && !c.Exact {
		noUsage := func(string, func(string)) error { return nil }
		err = s.revoked.Complete(ids, revoking, noUsage)
	}
	return revocation.Distinct(ids), err
}

func (s *Server) change(revoked bool) http.HandlerFunc {
	action := map[bool]string{true: "revoke", false: "restore"}[revoked]
	return func(w http.ResponseWriter, r *http.Request) {
		ids, err := s.readIDs(w, r, revoked)
		if err != nil {
			http.Error(w, err.Error(), http.StatusBadRequest)
			return
		}
		s.mu.Lock()
		defer s.mu.Unlock()
		first := len(s.log)
		for _, id := range ids {
			at := time.UnixMicro(max(time.Now().UnixMicro(), s.last().UnixMicro()+1)).UTC()
			s.log = append(s.log, revocation.Entry{ID: id, Revoked: revoked, At: at})
			if s.revoked.Has(id) != revoked {
				s.config.Record(action, id, r.RemoteAddr)
			}
		}
		_, err = s.revoked.Merge(s.log[first:]...)
		reportUnsaved(w, err)
	}
}

func (s *Server) setKill(action, position string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		s.mu.Lock()
		defer s.mu.Unlock()
		if killed := position == "on"; killed != s.killed {
			s.killed = killed
			s.config.Record(action, "", r.RemoteAddr)
		}
		_, err := s.config.Store.SwapSetting(killSetting, position)
		reportUnsaved(w, err)
	}
}

func reportUnsaved(w http.ResponseWriter, err error) {
	if err != nil {
		http.Error(w, "the change is in effect, but could not be stored; send it again: "+err.Error(), http.StatusInternalServerError)
	}
}

func (s *Server) listSidecars(w http.ResponseWriter, _ *http.Request) {
	s.mu.Lock()
	all := slices.AppendSeq([]sidecar{}, maps.Values(s.sidecars))
	s.mu.Unlock()
	slices.SortFunc(all, func(a, b sidecar) int { return strings.Compare(a.ID, b.ID) })
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(struct { // fails only if the client has gone
		Sidecars []sidecar `json:"sidecars"`
		Count    int       `json:"count"`
	}{all, len(all)})
}
