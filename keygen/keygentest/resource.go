package keygentest

import (
	"regexp"
	"strings"
	"time"

	"github.com/google/uuid"
)

// A timestamp is written in UTC with milliseconds, or as null if it is zero.
type timestamp time.Time

func (t timestamp) MarshalJSON() ([]byte, error) {
	if time.Time(t).IsZero() {
		return []byte("null"), nil
	}
	return []byte(time.Time(t).UTC().Format(`"2006-01-02T15:04:05.000Z"`)), nil
}

type resource[Attributes any] struct {
	ID            string                  `json:"id"`
	Type          string                  `json:"type"`
	Attributes    Attributes              `json:"attributes"`
	Relationships map[string]relationship `json:"relationships"`
	Links         map[string]string       `json:"links"`
}

type relationship struct {
	Links map[string]string `json:"links"`
	// Data is absent for a list, and null for a single resource that is not set.
	Data **identifier `json:"data,omitempty"`
}

type identifier struct {
	Type string `json:"type"`
	ID   string `json:"id"`
}

func toMany(link string) relationship { return relationship{Links: map[string]string{"related": link}} }

func toOne(link, kind, id string) relationship {
	r := toMany(link)
	r.Data = new(*identifier)
	if id != "" {
		*r.Data = &identifier{kind, id}
	}
	return r
}

type licenseAttributes struct {
	Name             *string   `json:"name"`
	Key              string    `json:"key"`
	Expiry           timestamp `json:"expiry"`
	Status           string    `json:"status"`
	Uses             int       `json:"uses"`
	Suspended        bool      `json:"suspended"`
	Scheme           *string   `json:"scheme"`
	Encrypted        bool      `json:"encrypted"`
	Strict           bool      `json:"strict"`
	Floating         bool      `json:"floating"`
	Protected        bool      `json:"protected"`
	Version          *string   `json:"version"`
	MaxMachines      *int      `json:"maxMachines"`
	MaxProcesses     *int      `json:"maxProcesses"`
	MaxUsers         *int      `json:"maxUsers"`
	MaxCores         *int      `json:"maxCores"`
	MaxMemory        *int      `json:"maxMemory"`
	MaxDisk          *int      `json:"maxDisk"`
	MaxUses          *int      `json:"maxUses"`
	RequireHeartbeat bool      `json:"requireHeartbeat"`
	RequireCheckIn   bool      `json:"requireCheckIn"`
	LastValidated    timestamp `json:"lastValidated"`
	LastCheckIn      timestamp `json:"lastCheckIn"`
	NextCheckIn      timestamp `json:"nextCheckIn"`
	LastCheckOut     timestamp `json:"lastCheckOut"`
	Metadata         any       `json:"metadata"`
	Created          timestamp `json:"created"`
	Updated          timestamp `json:"updated"`
}

func (s *Server) accountPath() string { return "/v1/accounts/" + s.Account }

func (s *Server) licenseResource(req *request, l *License) *resource[licenseAttributes] {
	self := s.accountPath() + "/licenses/" + l.ID
	owner := "owner"
	if req.version <= "1.5" {
		owner = "user"
	}
	return &resource[licenseAttributes]{
		ID: l.ID, Type: "licenses",
		Attributes: licenseAttributes{
			Key: l.Key, Expiry: timestamp(l.Expiry), Status: l.status(req.now), Suspended: l.Suspended, Metadata: camelized(l.Metadata),
			Uses: l.Uses, MaxUses: l.MaxUses,
			LastValidated: timestamp(req.now), Created: timestamp(l.Created), Updated: timestamp(l.Created),
		},
		Relationships: map[string]relationship{
			"account":      toOne(s.accountPath(), "accounts", s.Account),
			"environment":  toOne(self+"/environment", "environments", ""),
			"product":      toOne(self+"/product", "products", l.Product),
			"policy":       toOne(self+"/policy", "policies", l.Policy),
			"group":        toOne(self+"/group", "groups", ""),
			owner:          toOne(self+"/"+owner, "users", l.Owner),
			"machines":     toMany(self + "/machines"),
			"tokens":       toMany(self + "/tokens"),
			"entitlements": toMany(self + "/entitlements"),
		},
		Links: map[string]string{"self": self},
	}
}

var wordStart = regexp.MustCompile(`[_-][A-Za-z0-9]`)

// camelized returns a copy of value with the keys of its objects in lowerCamelCase.
func camelized(value any) any {
	switch value := value.(type) {
	case map[string]any:
		object := map[string]any{}
		for key, item := range value {
			key = wordStart.ReplaceAllStringFunc(key, func(s string) string { return strings.ToUpper(s[1:]) })
			if key != "" && 'A' <= key[0] && key[0] <= 'Z' {
				key = strings.ToLower(key[:1]) + key[1:]
			}
			object[key] = camelized(item)
		}
		return object
	case []any:
		list := make([]any, len(value))
		for i, item := range value {
			list[i] = camelized(item)
		}
		return list
	}
	return value
}

func (l *License) status(now time.Time) string {
	switch {
	case l.Code == "BANNED":
		return "BANNED"
	case l.Suspended:
		return "SUSPENDED"
	case l.expired(now):
		return "EXPIRED"
	case l.expired(now.AddDate(0, 0, 3)):
		return "EXPIRING"
	}
	return "ACTIVE"
}

type entitlementAttributes struct {
	Name     string    `json:"name"`
	Code     string    `json:"code"`
	Metadata struct{}  `json:"metadata"`
	Created  timestamp `json:"created"`
	Updated  timestamp `json:"updated"`
}

func (s *Server) entitlementID(code string) string {
	return uuid.NewSHA1(uuid.MustParse(s.Account), []byte(code)).String()
}

func (s *Server) entitlementResource(l *License, code string) resource[entitlementAttributes] {
	id := s.entitlementID(code)
	return resource[entitlementAttributes]{
		ID: id, Type: "entitlements",
		Attributes:    entitlementAttributes{Name: code, Code: code, Created: timestamp(l.Created), Updated: timestamp(l.Created)},
		Relationships: map[string]relationship{"account": toOne(s.accountPath(), "accounts", s.Account)},
		Links:         map[string]string{"self": s.accountPath() + "/entitlements/" + id},
	}
}
