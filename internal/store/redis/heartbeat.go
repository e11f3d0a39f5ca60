package redis

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync"

	goredis "github.com/redis/go-redis/v9"
)

// format covers the names and values of all keys. A row has its own as well.
const format = 1

// ErrNewer is matched when a later release has written to this Redis.
var ErrNewer = errors.New("it holds the data of a newer release")

func checkFormat(stored string) error {
	if stored != strconv.Itoa(format) {
		return fmt.Errorf("%w (format %.9q; this one reads %d); upgrade Tollgate", ErrNewer, stored, format)
	}
	return nil
}

// heartbeatScript marks a node as alive for ten seconds, and counts the live ones. The
// generation is set by whoever first finds Redis empty. KEYS[5] has each node's level.
var heartbeatScript = goredis.NewScript(`
local state = redis.call('HMGET', KEYS[1], 'format', 'generation', 'last')
if not state[2] and (state[1] or ARGV[1]) == ARGV[1] then
	state[1], state[2] = ARGV[1], ARGV[2]
	redis.call('HSET', KEYS[1], 'format', state[1], 'generation', state[2])
end
local nodes, mismatched, following, reporting, seating = 0, 0, 0, 0, 0
if state[1] == ARGV[1] and ARGV[3] ~= '' then
	local now = tonumber(redis.call('TIME')[1])
	redis.call('HSET', KEYS[4], ARGV[3], now .. ' ' .. ARGV[4])
	local all, alive = redis.call('HGETALL', KEYS[4]), {}
	for i = 1, #all, 2 do
		local seen, secret = string.match(all[i+1], '^(%d+) (.*)$')
		if not seen or tonumber(seen) < now - 10 then
			redis.call('HDEL', KEYS[4], all[i])
		else
			nodes = nodes + 1
			alive[all[i]] = true
			if secret ~= ARGV[4] then mismatched = mismatched + 1 end
		end
	end
	redis.call('HSET', KEYS[5], ARGV[3], ARGV[5])
	local features = redis.call('HGETALL', KEYS[5])
	for i = 1, #features, 2 do
		if not alive[features[i]] then
			redis.call('HDEL', KEYS[5], features[i])
		elseif (tonumber(features[i+1]) or 0) >= 1 then
			following = following + 1
			if tonumber(features[i+1]) >= 2 then reporting = reporting + 1 end
			if tonumber(features[i+1]) >= 3 then seating = seating + 1 end
		end
	end
end
return {state[1] or '', state[2] or '', state[3] or '0-0', tostring(nodes), tostring(mismatched), tostring(nodes - following), tostring(nodes - reporting), tostring(nodes - seating)}`)

// A heartbeatReply is the state of the fleet.
type heartbeatReply struct {
	generation, lastEvent string
	// mismatched counts the nodes that have another secret, and outdated those that do not follow records.
	nodes, mismatched, outdated int
	// withoutReports counts those below level 2, and withoutSeats those below 3.
	withoutReports, withoutSeats int
}

// ownLevel says that a node follows license records, as one of level 1 does, reads rows
// with reports, as one of level 2 does, and knows of seats.
const ownLevel = 3

// A heartbeat is what a node says of itself. The zero value only reads the fleet's state.
type heartbeat struct {
	node, secretMAC string
	// level is [ownLevel] for a node that follows license records, and else 0.
	level int
}

func (c *Conn) sendHeartbeat(ctx context.Context, client goredis.UniversalClient, own heartbeat) (g heartbeatReply, err error) {
	keys := append(c.fleetKeys(), c.key("levels", "fleet"))
	reply, err := heartbeatScript.Run(ctx, client, keys, format, rand.Text(), own.node, own.secretMAC, own.level).StringSlice()
	if err != nil {
		return g, err
	}
	if err := checkFormat(reply[0]); err != nil {
		return g, err
	}
	g.generation, g.lastEvent = reply[1], reply[2]
	g.nodes, _ = strconv.Atoi(reply[3])
	g.mismatched, _ = strconv.Atoi(reply[4])
	g.outdated, _ = strconv.Atoi(reply[5])
	g.withoutReports, _ = strconv.Atoi(reply[6])
	g.withoutSeats, _ = strconv.Atoi(reply[7])
	return g, nil
}

// unsafeSettings returns the settings of Redis under which it would lose data. It is
// silent about what this account may not read.
func unsafeSettings(ctx context.Context, client goredis.UniversalClient) (found []string) {
	var mu sync.Mutex
	_ = eachMaster(ctx, client, func(ctx context.Context, master *goredis.Client) error {
		info := readInfo(master.Info(ctx).Val())
		mu.Lock()
		defer mu.Unlock()
		if policy := info["maxmemory_policy"]; policy != "" && policy != "noeviction" {
			found = append(found, "Redis may evict usage and revocations; set maxmemory-policy to noeviction, in place of "+policy)
		}
		if info["aof_enabled"] == "0" {
			found = append(found, "Redis would lose usage in a restart; set appendonly to yes")
		}
		return nil
	})
	return found
}

// CheckFollowers is for a process that is no node. It returns why some node would ignore licenses' records, or nil.
func (c *Conn) CheckFollowers(ctx context.Context) error {
	outdated, nodes, err := c.nodesBelow(ctx, 1)
	return cmp.Or(err, outdatedError(outdated, nodes))
}

// CheckSeats is as [Conn.CheckFollowers], for records that have seats.
func (c *Conn) CheckSeats(ctx context.Context) error {
	older, nodes, err := c.nodesBelow(ctx, 3)
	if err != nil || older == 0 {
		return err
	}
	return fmt.Errorf("%d of the fleet's %d nodes could not read a license that has seats set on it, since they run an older release; upgrade them first", older, nodes)
}

// nodesBelow counts the live nodes whose level is below wanted, and all of them.
func (c *Conn) nodesBelow(ctx context.Context, wanted int) (outdated, nodes int, err error) {
	err = c.call(ctx, c.config.Load().probeTimeout(), func(ctx context.Context, client goredis.UniversalClient) error {
		now, timeErr := client.Time(ctx).Result()
		heartbeats, nodesErr := client.HGetAll(ctx, c.key("nodes", "fleet")).Result()
		levels, levelsErr := client.HGetAll(ctx, c.key("levels", "fleet")).Result()
		for node, heartbeat := range heartbeats {
			text, _, _ := strings.Cut(heartbeat, " ")
			seen, _ := strconv.ParseInt(text, 10, 64) // a damaged one is no live node
			if seen < now.Unix()-10 {
				continue
			}
			nodes++
			if level, _ := strconv.Atoi(levels[node]); level < wanted {
				outdated++
			}
		}
		return cmp.Or(timeErr, nodesErr, levelsErr)
	})
	return outdated, nodes, err
}

func outdatedError(outdated, nodes int) error {
	if outdated == 0 {
		return nil
	}
	return fmt.Errorf("%d of the fleet's %d nodes would ignore licenses' records, since they run an older release or their Redis account lacks a command; upgrade them first", outdated, nodes)
}
