package calloutgym;

import java.util.ArrayList;
import java.util.HashMap;
import java.util.List;
import java.util.Map;

/**
 * Counts recent calls in cells of time. A window is cut into steps, and each step into two cells:
 * its first instant, and the rest. So any window lies within 41 cells that begin with an odd one.
 * Its callers hold its monitor.
 */
final class Pacer {
  private static final int STEPS = 20;
  private static final int CELLS = 2 * STEPS;
  private static final int MAX_PAGES = 512;
  private static final int STALE = MAX_PAGES / 2;
  private static final int CLOCK_SET_BACK = 1000; // late requests in a row

  /** One window's calls, and then its demand, in each cell. */
  static final class Page {
    final long window;
    final List<double[]> rows = new ArrayList<>(); // by account
    long touched; // the count of pages opened at its last use

    Page(long window) {
      this.window = window;
    }

    double[] of(Account account) {
      while (rows.size() <= account.row) {
        rows.add(new double[2 * CELLS]);
      }
      return rows.get(account.row);
    }
  }

  /** A cell, its page, and the pages around that, which may be null. */
  record Moment(Page before, Page page, Page after, int cell) {}

  /** One bidder's sums at its last moment, which most requests share. */
  static final class Account {
    private final int row;
    private final double assumed; // the calls taken as made in the window before its first request
    private Moment last;
    private double demand;
    private double fullest;

    Account(int row, double assumed) {
      this.row = row;
      this.assumed = assumed;
    }

    /** Adds to the demand, and says by how much to lower the chance of a call. */
    double factor(Moment moment, double quota, double wanted) {
      if (moment != last) {
        sumAround(moment);
      }
      moment.page().of(this)[CELLS + moment.cell()] += wanted;
      demand += wanted;
      if (fullest >= quota) {
        return 0;
      }
      return quota / Math.max(demand, quota) * Math.min(1, (quota - fullest) / Math.sqrt(quota));
    }

    void countCall(Moment moment) {
      moment.page().of(this)[moment.cell()]++;
      fullest++;
    }

    /** Finds the demand of the last window, and the calls of the fullest one around a moment. */
    private void sumAround(Moment moment) {
      last = moment;
      demand = fullest = 0;
      double[] sums = new double[3 * CELLS + 1];
      int at = 0;
      for (Page page : new Page[] {moment.before(), moment.page(), moment.after()}) {
        double[] cells = page == null ? new double[2 * CELLS] : page.of(this);
        for (int cell = 0; cell < CELLS; cell++, at++) {
          sums[at + 1] = sums[at] + cells[cell];
          demand += at > moment.cell() && at <= CELLS + moment.cell() ? cells[CELLS + cell] : 0;
        }
      }
      for (int first = moment.cell() | 1; first <= CELLS + moment.cell(); first += 2) {
        fullest = Math.max(fullest, sums[first + CELLS + 1] - sums[first]);
      }
    }
  }

  private final long length;
  private final boolean isByClock;
  private final Map<String, Account> accounts = new HashMap<>(); // by folded name
  private final List<Account> newcomers = new ArrayList<>();
  private final Map<Long, Page> pages = new HashMap<>(); // by window
  private Moment latest;
  private long forgotten = Long.MIN_VALUE; // the latest window that was dropped for its age
  private long nOpened;
  private long nRequests;
  private int nLate;

  Pacer(Quotas quotas) {
    length = quotas.length();
    isByClock = quotas.isByClock();
  }

  boolean fits(Quotas quotas) {
    return length == quotas.length() && isByClock == quotas.isByClock();
  }

  Account accountOf(String name, double quota, boolean isFirst) {
    if (!accounts.containsKey(name)) {
      accounts.put(name, new Account(accounts.size(), quota));
      if (!isFirst) { // an earlier process may have called it
        newcomers.add(accounts.get(name));
      }
    }
    return accounts.get(name);
  }

  /** A request's moment, or null if it is so late that the calls around it are forgotten. */
  Moment locate(long time) {
    long now = isByClock ? time : nRequests++;
    long window = now / length;
    long scaled = now % length * STEPS;
    int cell = (int) (2 * (scaled / length)) + (scaled % length > 0 ? 1 : 0);
    if (window - 1 <= forgotten) {
      if (++nLate < CLOCK_SET_BACK) {
        return null;
      }
      forgotten = Long.MIN_VALUE;
      pages.clear();
    }
    nLate = 0;
    for (Account account : newcomers) {
      for (int back = 1; back < STEPS; back++) {
        int at = CELLS + (cell | 1) - 2 * back;
        open(window - 1 + at / CELLS).of(account)[at % CELLS] += account.assumed / STEPS;
      }
    }
    newcomers.clear();
    Page page = open(window);
    Moment moment = new Moment(pages.get(window - 1), page, pages.get(window + 1), cell);
    latest = moment.equals(latest) ? latest : moment;
    return window - 1 <= forgotten ? null : latest;
  }

  private Page open(long window) {
    if (!pages.containsKey(window)) {
      nOpened++;
      if (pages.size() == MAX_PAGES) {
        pages.remove(oldest(window));
      }
      pages.put(window, new Page(window));
    }
    Page page = pages.get(window);
    page.touched = nOpened;
    return page;
  }

  /** The earliest window, unless a wrong clock has left idle ones far in the future. */
  private long oldest(long now) {
    long earliest = Long.MAX_VALUE;
    for (Page page : pages.values()) {
      if (page.touched < nOpened - STALE && page.window > now + STALE) {
        return page.window;
      }
      earliest = Math.min(earliest, page.window);
    }
    forgotten = Math.max(forgotten, earliest);
    return earliest;
  }
}
