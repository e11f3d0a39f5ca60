package redis

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"strings"
	"time"

	goredis "github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/maintnotifications"
)

const dialTimeout = time.Second

// connect returns the client that suits the server, which it may have to ask.
func (a Address) connect(ctx context.Context, tlsConfig *tls.Config) (goredis.UniversalClient, error) {
	o := &goredis.UniversalOptions{
		Addrs: a.hosts, DB: a.db, Username: a.user, Password: a.password, MasterName: a.master, SentinelPassword: a.sentinelPassword,
		Protocol: 2, DisableIdentity: true, OnConnect: nameConnection,
		// Each call has its own deadline, and the callers know what is safe to repeat.
		ContextTimeoutEnabled: true, MaxRetries: -1, DialerRetries: 1, DialTimeout: dialTimeout, ReadTimeout: 10 * time.Second,
		PoolSize: 32, FailingTimeoutSeconds: 1,
		MaintNotificationsConfig: &maintnotifications.Config{Mode: maintnotifications.ModeDisabled},
	}
	if a.sentinelPassword == a.password {
		o.SentinelUsername = a.user
	}
	if a.secure {
		o.TLSConfig = cmp.Or(tlsConfig, &tls.Config{MinVersion: tls.VersionTLS12})
		o.Dialer = tlsDialer{config: o.TLSConfig, configured: a.hosts}.dial
	}
	mode, err := a.mode, error(nil)
	for i := 0; mode == "" && i < len(a.hosts); i++ {
		mode, err = askMode(ctx, o, a.hosts[i])
	}
	switch {
	case err != nil:
		return nil, err
	case mode == "cluster" && a.db != 0:
		return nil, errors.New("the server is part of a cluster, which has only database 0")
	case mode == "cluster":
		return goredis.NewClusterClient(o.Cluster()), nil
	case mode == "sentinel" && a.master == "":
		return nil, errNoMaster
	case mode == "sentinel":
		return goredis.NewFailoverClient(o.Failover()), nil
	case len(a.hosts) > 1:
		return nil, errors.New("several hosts are given, but they are neither a cluster nor Sentinels")
	}
	return goredis.NewClient(o.Simple()), nil
}

// nameConnection is only for the operator's CLIENT LIST. Many hosted services block the command.
func nameConnection(ctx context.Context, conn *goredis.Conn) error {
	return ignoreServerError(conn.ClientSetName(ctx, "tollgate").Err())
}

// ignoreServerError returns err, or nil if it is an error reply from the server.
func ignoreServerError(err error) error {
	if _, refused := errors.AsType[goredis.Error](err); refused {
		return nil
	}
	return err
}

// askMode returns what kind of server host is. An account may lack INFO. No ACL
// can deny HELLO, but older servers and some proxies do not have it.
func askMode(ctx context.Context, o *goredis.UniversalOptions, host string) (string, error) {
	simple := o.Simple()
	simple.Addr, simple.DB = host, 0
	client := goredis.NewClient(simple)
	defer client.Close()
	// A server whose disk is full refuses PING, but can still be read.
	if err := client.Ping(ctx).Err(); err != nil && !goredis.HasErrorPrefix(err, "MISCONF") {
		return "", err
	}
	text, err := client.Info(ctx, "server").Result()
	if err := ignoreServerError(err); err != nil {
		return "", err
	}
	info := readInfo(text)
	if mode := cmp.Or(info["redis_mode"], info["server_mode"]); mode != "" {
		return mode, nil
	}
	reply, err := client.Do(ctx, "hello", 2).Result()
	if err := ignoreServerError(err); err != nil {
		return "", err
	}
	hello, _ := readHash(reply)
	return cmp.Or(hello["mode"], "standalone"), nil
}

func readInfo(text string) map[string]string {
	info := map[string]string{}
	for line := range strings.Lines(text) {
		if name, value, ok := strings.Cut(strings.TrimSpace(line), ":"); ok {
			info[name] = value
		}
	}
	return info
}
