"""Keywords in column headers, in the languages of operators' exports."""

import re
import unicodedata
from functools import lru_cache

from rvsim.feedback import listener
from rvsim.text import listed


@lru_cache(4096)
def normalised(header: str) -> str:
    """Turn `Prévision_J-1` into `prevision j 1`: lower case, no accents, words apart."""
    bare = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", header[:200]))
    apart = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", unicodedata.normalize("NFC", bare))
    return " ".join(re.findall(r"[^\W_]+|%", apart.lower()))


class Keywords:
    """Matches whole words, and stems inside a word too. `_` stands for a space."""

    def __init__(self, whole: str, stems: str = "") -> None:
        choices = [rf"(?<![a-z])(?:{'|'.join(whole.split())})(?![a-z])", *stems.split()]
        self._pattern = re.compile("|".join(choices).replace("_", " "))

    def __call__(self, header: str) -> bool:
        return self._pattern.search(normalised(header)) is not None

    def removed(self, header: str) -> str:
        return self._pattern.sub(" ", normalised(header))


LOAD = Keywords(
    "loads? last lasten charge carga carico nd conso usage",
    "demand consum consomm verbrauch netzlast lastgang gesamtlast systemload totalload actualload"
    " fabbisogno verbruik belasting forbruk forbrug kulutus zapotrzebowanie spotreba zatizeni"
    " tuketim 负荷 負荷 負載 用电 需要 需求 수요 부하 нагрузк потреблен",
)
ACTUAL = Keywords(
    "act actuals? real reale? realised realized ist measured metered observed",
    "实际 实测 実績 факт",
)
FORECAST = Keywords(
    "df fcs?t fcast pred [sml]tlf day_ahead hour_ahead week_ahead dayahead expected projected",
    "forecast prevision previs[ta] prognos prognoz predict vorhersage voorspel ennuste tahmin"
    " 预测 預測 予測 予想 예측 прогноз",
)
DAY_AHEAD = Keywords("day_ahead dayahead [jd]_1 da dam", "日前 前日")
OTHER_HORIZON = Keywords("(?:week|month|year)_?ahead weekly [wmy]_1 [jd]_[2-7] [ml]tlf most_recent")
# When a forecast was made, which says nothing of what it forecasts.
VINTAGE = Keywords(
    r"\d\d?_?[ap]_?m \d\d?_?(?:h|uhr)(?:\d\d)? [012]?\d_[03]0 noon morning evening most_recent"
    " latest intraday cet cest utc"
)
REGISTER = Keywords(
    "cum cumul index register readings? counter",
    "cumulat kumul acumul running_total totali[sz]er zahlerstand meterstand 累计 累積 積算 表底",
)
TOTAL = Keywords("total totale system national nd sum", "totaldemand gesamt 总 全网 合计 合計")
POWER = Keywords(
    "[kmg]wh? p value values wert valor valeur factor pu", "power leistung puissance 功率 有功"
)
# Other quantities, which often stand beside the load and are named like it.
NOT_LOAD = Keywords(
    r"p\d0 q [km]var imputed adjusted inkl incl min max minimum maximum error net_load net_demand"
    " temp rrp lmp eur usd pv co2 response shed voltage kv hz flag status type"
    " holiday ^week$ weekday weekend dow season",
    "resid pump price preis prix precio prezzo temperat humid wind solar eolien generat erzeugung"
    " installed theoretic setpoint set_point capacity reactive frequenc"
    " 价 温度 无功 风电 光伏 供給 使用率 予備率 太陽光",
)
LABEL = Keywords("id ptid code index unnamed no nr pos group zone area region bus", "编号 序号")

YEAR = Keywords("^year$ ^yr$ ^yyyy$ ^jahr$ ^annee$ ^ann?o$ ^年份?$")
MONTH = Keywords("^month$ ^mo$ ^monat$ ^mois$ ^mese?$ ^月份?$")
DAY = Keywords("^day$ ^dy$ ^dd$ ^tag$ ^jour$ ^dia$ ^giorno$ ^日$")
MINUTE = Keywords("^minutes?$ ^min$ ^minuto$ ^分钟?$")
HOUR = Keywords(
    "hours? hr he ^h$ stunde heures? hora ora uur godz godzina", "hourend 小时 ^[时時]$"
)
PERIOD = Keywords("periodo? periode interval sp slot step quarter ptu isp", "时段 时点 コマ")
TIME = Keywords(
    r"t(?!\d) ts ymd day tag epoch unix", "time date datum zeit fecha ^data$ 日期 时间 时刻 時刻"
)
UTC = Keywords("utc gmt zulu")
LOCAL = Keywords(
    "lt [cew]es?t mes?z bst [ecmp][sdp]t ae[sd]t jst", "local lokal ortszeit 当地 本地 現地"
)
START = Keywords("start starting beginning begin from von debut inicio", "starttime 开始 開始")
END = Keywords("end ending ended he bis ende fin ^to$ time_to date_to", "endtime hourend 结束 終了")
# AEMO's name for the end of an interval.
SETTLEMENT_END = Keywords("settlementdate interval_datetime")
ISSUED = Keywords("run", "publish creat updat issue evaluat lastchanged modified export")
UNIT = Keywords("unit units uom einheit unite unidad unita eenheid enhet jednostka", "单位 単位")
REPEAT_FLAG = Keywords("dst repeated", "dstflag")


def names_a_time(header: str) -> bool:
    return any(test(header) for test in (TIME, HOUR, PERIOD, YEAR, MONTH, DAY))


def option(key: str, value: str = "...") -> str:
    """Return the advice on how to set an option, in a scenario and for `rvsim profile`."""
    if not listener().names_flags:
        return f"`{key}`" if value == "..." else f"`{key}` ({value})"
    return f"`{key}` in [load] (--{key.replace('_', '-')} {value})"


def quoted(names: list[str]) -> str:
    """List the first few names of columns or sheets, each in quotes."""
    return listed((repr(name[:80]) for name in names), 12)
